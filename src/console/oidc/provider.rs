//! The provider, as its discovery document describes it, and the authorization code flow.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use pausegate_wire::{text::shortened, time::Time};
use reqwest::Method;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use sha2::{Digest, Sha256};
use url::{Url, form_urlencoded::byte_serialize};

use super::{
    claims::Claims,
    keys::{self, KeySet, Rejection},
    transport::{Transport, Unreachable},
};
use crate::config::OidcConfig;

/// How long a discovery document and its keys are used.
const KEPT_FOR: Duration = Duration::from_secs(5 * 60);

#[derive(Deserialize)]
struct Metadata {
    issuer: String,
    authorization_endpoint: Url,
    token_endpoint: Url,
    userinfo_endpoint: Option<Url>,
    jwks_uri: Url,
    id_token_signing_alg_values_supported: Vec<String>,
    acr_values_supported: Option<Vec<String>>,
    scopes_supported: Option<Vec<String>>,
    token_endpoint_auth_methods_supported: Option<Vec<String>>,
    code_challenge_methods_supported: Option<Vec<String>>,
}

/// No message here holds a secret, a code or a token.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Trouble {
    #[error("the provider cannot be used: {0}")]
    Unusable(String),
    /// The provider's own name for the error.
    #[error("the provider refused to complete the sign-in ({0})")]
    Declined(String),
    #[error("the ID token is signed with a key that the provider does not list")]
    UnknownKey,
    #[error("{0}")]
    BadToken(String),
}

impl From<Unreachable> for Trouble {
    fn from(Unreachable(why): Unreachable) -> Self {
        Self::Unusable(why)
    }
}

impl From<Rejection> for Trouble {
    fn from(rejection: Rejection) -> Self {
        let why = match rejection {
            Rejection::UnknownKey => return Self::UnknownKey,
            Rejection::Unreadable => "cannot be read",
            Rejection::Algorithm => "is not signed with an accepted algorithm",
            Rejection::Signature => "has a signature that does not verify",
        };
        Self::BadToken(format!("the ID token {why}"))
    }
}

/// The random values that tie the provider's answer to one attempt to sign in.
#[derive(Clone, Serialize, Deserialize)]
pub struct Challenge {
    pub state: String,
    nonce: String,
    verifier: String,
    pub started: Time,
}

impl Challenge {
    pub fn new(now: Time) -> Self {
        let random = || URL_SAFE_NO_PAD.encode(pausegate_wire::crypto::random_bytes::<32>());
        Self {
            state: random(),
            nonce: random(),
            verifier: random(),
            started: now,
        }
    }
}

pub struct Provider {
    metadata: Metadata,
    keys: KeySet,
    transport: Transport,
}

impl Provider {
    /// Fetches the discovery document and the keys.
    pub async fn discover(config: &OidcConfig) -> Result<Self, Trouble> {
        let issuer = config.issuer.trim_end_matches('/');
        let url =
            Url::parse(&format!("{issuer}/.well-known/openid-configuration")).map_err(unusable)?;
        let transport = Transport::new(&url)?;
        let metadata: Metadata = transport.document(&url).await?;
        if metadata.issuer != config.issuer {
            return Err(unusable(format!(
                "console.oidc.issuer must match its discovery document exactly, so set it to `{}`",
                metadata.issuer
            )));
        }
        transport.check(&metadata.authorization_endpoint)?;
        Ok(Self {
            keys: transport.document(&metadata.jwks_uri).await?,
            metadata,
            transport,
        })
    }

    pub fn key_count(&self) -> usize {
        self.keys.keys.len()
    }

    pub fn has_accepted_algorithm(&self) -> bool {
        let offered = &self.metadata.id_token_signing_alg_values_supported;
        offered.iter().any(|algorithm| keys::is_accepted(algorithm))
    }

    /// `None` if the provider publishes no list.
    pub fn offers_acr(&self, acr: &str) -> Option<bool> {
        let offered = self.metadata.acr_values_supported.as_ref()?;
        Some(offered.iter().any(|value| value.as_str() == acr))
    }

    /// Slack's app would have to become a public client for it, so it is sent only where offered.
    fn takes_pkce(&self) -> bool {
        let methods = &self.metadata.code_challenge_methods_supported;
        methods.iter().flatten().any(|method| method == "S256")
    }

    /// Besides `openid`. A provider may refuse a scope that it does not know, such as `groups`.
    pub fn scopes(&self, config: &OidcConfig) -> Vec<String> {
        if let Some(scopes) = &config.scopes {
            return scopes
                .iter()
                .filter(|scope| *scope != "openid")
                .cloned()
                .collect();
        }
        let mut offered = self.metadata.scopes_supported.iter().flatten();
        let has_groups =
            config.groups().next().is_some() && offered.any(|scope| scope.as_str() == "groups");
        let scopes = ["email", "profile"]
            .into_iter()
            .chain(has_groups.then_some("groups"));
        scopes.map(str::to_owned).collect()
    }

    /// Where to send the browser.
    pub fn address(&self, config: &OidcConfig, callback: &str, challenge: &Challenge) -> Url {
        let scopes = [vec!["openid".to_owned()], self.scopes(config)].concat();
        let mut url = self.metadata.authorization_endpoint.clone();
        url.query_pairs_mut().extend_pairs([
            ("response_type", "code"),
            ("client_id", &config.client_id),
            ("redirect_uri", callback),
            ("scope", &scopes.join(" ")),
            ("state", &challenge.state),
            ("nonce", &challenge.nonce),
        ]);
        if self.takes_pkce() {
            let digest = URL_SAFE_NO_PAD.encode(Sha256::digest(&challenge.verifier));
            url.query_pairs_mut().extend_pairs([
                ("code_challenge", &*digest),
                ("code_challenge_method", "S256"),
            ]);
        }
        url
    }

    /// Trades the code for tokens, which are not verified yet.
    pub async fn redeem(
        &self,
        config: &OidcConfig,
        callback: &str,
        challenge: &Challenge,
        code: &str,
    ) -> Result<Tokens, Trouble> {
        let (id, secret) = (config.client_id.as_str(), config.client_secret.expose());
        let mut form = vec![
            ("grant_type", "authorization_code"),
            ("code", code),
            ("redirect_uri", callback),
        ];
        form.extend(
            self.takes_pkce()
                .then_some(("code_verifier", &*challenge.verifier)),
        );
        let methods = self.metadata.token_endpoint_auth_methods_supported.as_ref();
        let takes_basic =
            methods.is_none_or(|all| all.iter().any(|it| it == "client_secret_basic"));
        let call = self
            .transport
            .call(Method::POST, &self.metadata.token_endpoint, |request| {
                // RFC 6749 has both parts form-encoded before they go into the header.
                let encoded = |text: &str| String::from_iter(byte_serialize(text.as_bytes()));
                match takes_basic {
                    true => request
                        .basic_auth(encoded(id), Some(encoded(secret)))
                        .form(&form),
                    false => request.form(
                        &[&form[..], &[("client_id", id), ("client_secret", secret)]].concat(),
                    ),
                }
            });
        let (status, body) = call.await?;
        // Slack reports a failure with status 200.
        match body["error"].as_str() {
            Some(name) => Err(Trouble::Declined(shortened(name, 60).into_owned())),
            None if !status.is_success() => Err(unusable(format!("it answered {status}"))),
            None => Tokens::deserialize(body).map_err(|_| {
                Trouble::BadToken("the provider sent no ID token, or no access token".into())
            }),
        }
    }

    /// What the tokens say of the person, once every check has passed.
    pub async fn verify(
        &self,
        config: &OidcConfig,
        challenge: &Challenge,
        tokens: &Tokens,
        now: Time,
    ) -> Result<Claims, Trouble> {
        let mut claims = Claims(self.keys.verify(&tokens.id_token)?);
        claims
            .check(config, &challenge.nonce, challenge.started, now)
            .map_err(Trouble::BadToken)?;
        if let Some(url) = self
            .metadata
            .userinfo_endpoint
            .as_ref()
            .filter(|_| claims.is_incomplete(config))
        {
            let info = self.user_info(url, tokens).await?;
            claims.complete(info, config).map_err(Trouble::BadToken)?;
        }
        Ok(claims)
    }

    async fn user_info(&self, url: &Url, tokens: &Tokens) -> Result<Claims, Trouble> {
        let call = self.transport.call(Method::GET, url, |request| {
            request.bearer_auth(&tokens.access_token)
        });
        match call.await? {
            (status, Value::Object(claims)) if status.is_success() => Ok(Claims(claims)),
            (status, _) => Err(unusable(format!(
                "its user info gave no JSON about the person ({status})"
            ))),
        }
    }
}

#[derive(Deserialize)]
pub struct Tokens {
    id_token: String,
    access_token: String,
}

fn unusable(why: impl ToString) -> Trouble {
    Trouble::Unusable(shortened(&why.to_string(), 300).into_owned())
}

/// Asks the provider only when someone signs in, so that its outage stops nothing else.
#[derive(Clone, Default)]
pub struct Discovery(Arc<tokio::sync::Mutex<Option<Discovered>>>);

struct Discovered {
    issuer: String,
    at: Instant,
    provider: Result<Arc<Provider>, Trouble>,
}

impl Discovery {
    pub async fn get(&self, config: &OidcConfig) -> Result<Arc<Provider>, Trouble> {
        self.no_older_than(KEPT_FOR, config).await
    }

    /// For when the provider may have changed its keys.
    pub async fn refresh(&self, config: &OidcConfig) -> Result<Arc<Provider>, Trouble> {
        self.no_older_than(Duration::ZERO, config).await
    }

    /// One fetch runs at a time, and those who waited for it share its result, good or bad.
    async fn no_older_than(
        &self,
        age: Duration,
        config: &OidcConfig,
    ) -> Result<Arc<Provider>, Trouble> {
        let asked = Instant::now();
        let mut known = self.0.lock().await;
        if let Some(known) = known.as_ref().filter(|known| known.issuer == config.issuer)
            && (known.at > asked || (known.provider.is_ok() && known.at.elapsed() < age))
        {
            return known.provider.clone();
        }
        let provider = Provider::discover(config).await.map(Arc::new);
        *known = Some(Discovered {
            issuer: config.issuer.clone(),
            at: Instant::now(),
            provider: provider.clone(),
        });
        provider
    }
}
