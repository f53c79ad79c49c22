//! A stand-in for an OpenID Connect provider, whose people are those of the stand-in Slack. It
//! checks the client, the code and PKCE as a real one does, and tests can have it issue bad tokens.

mod endpoints;
mod key;
mod page;

use std::{collections::HashMap, net::Ipv4Addr, sync::Arc};

use anyhow::{Context, Result, ensure};
use parking_lot::{Mutex, MutexGuard};
use pausegate_wire::time::Time;
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio_util::sync::{CancellationToken, DropGuard};
use url::Url;

use super::{
    random_token,
    slack::{StandIn, ids},
};

pub const CLIENT_ID: &str = "pausegate";
/// Carol is in it.
pub const OPERATORS: &str = "pausegate-operators";
/// Dana is in it.
pub const AUDITORS: &str = "pausegate-auditors";

/// How an ID token is signed.
#[derive(Clone, Copy, Debug, Default)]
pub enum Signing {
    #[default]
    Properly,
    /// `alg` is `none`.
    Not,
    /// With HS256 under the client's secret.
    WithClientSecret,
    WithUnlistedKey,
    /// Properly, but for other claims.
    ForOtherClaims,
}

/// What the provider will say of one sign-in.
#[derive(Clone, Debug, Default)]
pub struct Statement {
    pub claims: Value,
    pub user_info: Value,
    pub signing: Signing,
}

/// The query of an authorization request.
type Request = HashMap<String, String>;

struct Books {
    key: key::Key,
    is_down: bool,
    codes: HashMap<String, (Request, Statement)>,
    /// By access token.
    user_info: HashMap<String, Value>,
}

struct Shared {
    issuer: String,
    client_secret: String,
    slack: StandIn,
    books: Mutex<Books>,
}

/// It stops when the handle from [`Provider::start`] and all of its clones are dropped.
#[derive(Clone)]
pub struct Provider {
    shared: Arc<Shared>,
    _stop_on_drop: Option<Arc<DropGuard>>,
}

fn groups_of(user: &str) -> &'static [&'static str] {
    match user {
        ids::CAROL => &[OPERATORS],
        ids::DANA => &[AUDITORS],
        _ => &[],
    }
}

impl Provider {
    /// Listens on loopback: on `port` if that is free, and otherwise on any.
    pub async fn start(slack: StandIn, port: u16) -> Result<Self> {
        let listener = match TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await {
            Ok(listener) => listener,
            Err(_) => TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?,
        };
        let books = Books {
            key: key::Key::generate(),
            is_down: false,
            codes: HashMap::new(),
            user_info: HashMap::new(),
        };
        let shared = Arc::new(Shared {
            issuer: format!("http://{}", listener.local_addr()?),
            client_secret: random_token(),
            slack,
            books: Mutex::new(books),
        });
        let inner = Self {
            shared: shared.clone(),
            _stop_on_drop: None,
        };
        let stopped = CancellationToken::new();
        let server = axum::serve(
            listener,
            endpoints::routes().merge(page::routes()).with_state(inner),
        );
        tokio::spawn(
            server
                .with_graceful_shutdown(stopped.clone().cancelled_owned())
                .into_future(),
        );
        Ok(Self {
            shared,
            _stop_on_drop: Some(Arc::new(stopped.drop_guard())),
        })
    }

    pub fn issuer(&self) -> &str {
        &self.shared.issuer
    }

    pub fn client_secret(&self) -> &str {
        &self.shared.client_secret
    }

    /// While it is down, it answers 503.
    pub fn set_down(&self, is_down: bool) {
        self.books().is_down = is_down;
    }

    /// Signs with a new key from now on, and stops listing the old one.
    pub fn rotate_key(&self) {
        self.books().key = key::Key::generate();
    }

    /// Signs in the Slack user with this id, for the request at `address`, and gives the address
    /// that the browser returns to. `edit` can change what the provider will say of them.
    pub fn authorize(
        &self,
        address: &str,
        user: &str,
        edit: impl FnOnce(&mut Statement),
    ) -> Result<Url> {
        let request: Request = Url::parse(address)?.query_pairs().into_owned().collect();
        let field = |name: &str| {
            request
                .get(name)
                .with_context(|| format!("the request has no {name}"))
        };
        let mut back = Url::parse(field("redirect_uri")?)?;
        ensure!(field("client_id")? == CLIENT_ID, "the client is unknown");
        ensure!(
            pausegate_wire::net::is_loopback(&back),
            "the stand-in returns to loopback only"
        );
        let mut users = self.shared.slack.users().into_iter();
        let user = users
            .find(|known| known.id == user)
            .context("there is no such person")?;

        let now = Time::now().seconds();
        let mut claims = json!({
            "sub": format!("person-{}", user.id.to_lowercase()),
            "name": user.name,
            "email": user.email,
            "email_verified": true,
            "groups": groups_of(&user.id),
        });
        let user_info = claims.clone();
        let of_this_sign_in = [
            ("iss", json!(self.issuer())),
            ("aud", json!(CLIENT_ID)),
            ("iat", json!(now)),
            ("exp", json!(now + 300)),
            ("nonce", json!(field("nonce")?)),
            ("auth_time", json!(request.get("max_age").map(|_| now))),
            ("acr", json!(request.get("acr_values"))),
        ];
        for (name, value) in of_this_sign_in {
            claims[name] = value;
        }
        let mut statement = Statement {
            claims,
            user_info,
            signing: Signing::Properly,
        };
        edit(&mut statement);
        if let Some(claims) = statement.claims.as_object_mut() {
            claims.retain(|_, value| !value.is_null());
        }

        let code = random_token();
        back.query_pairs_mut().extend_pairs([
            ("code", code.as_str()),
            ("state", field("state")?),
            ("iss", self.issuer()),
        ]);
        self.books().codes.insert(code, (request, statement));
        Ok(back)
    }

    fn books(&self) -> MutexGuard<'_, Books> {
        self.shared.books.lock()
    }
}
