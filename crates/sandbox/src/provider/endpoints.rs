//! What the service calls: discovery, the keys, the token endpoint and user info.

use axum::{
    Form, Json, Router,
    extract::State,
    http::{HeaderMap, StatusCode, header},
    routing::{get, post},
};
use base64::{
    Engine,
    engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD},
};
use pausegate_wire::crypto::hmac_sha256;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::{
    CLIENT_ID, Provider, Request, Signing, Statement,
    key::{self, Key},
};
use crate::random_token;

type Failure = (StatusCode, Json<Value>);
type Reply = Result<Json<Value>, Failure>;

pub(super) fn routes() -> Router<Provider> {
    Router::new()
        .route("/.well-known/openid-configuration", get(discovery))
        .route("/keys", get(keys))
        .route("/token", post(token))
        .route("/userinfo", get(user_info))
}

fn failure(status: StatusCode, name: &str) -> Failure {
    (status, Json(json!({"error": name})))
}

fn check_up(provider: &Provider) -> Result<(), Failure> {
    match provider.books().is_down {
        true => Err(failure(
            StatusCode::SERVICE_UNAVAILABLE,
            "temporarily_unavailable",
        )),
        false => Ok(()),
    }
}

fn credentials<'h>(headers: &'h HeaderMap, scheme: &str) -> Option<&'h str> {
    headers
        .get(header::AUTHORIZATION)?
        .to_str()
        .ok()?
        .strip_prefix(scheme)
}

async fn discovery(State(provider): State<Provider>) -> Reply {
    check_up(&provider)?;
    let issuer = provider.issuer();
    Ok(Json(json!({
        "issuer": issuer,
        "authorization_endpoint": format!("{issuer}/authorize"),
        "token_endpoint": format!("{issuer}/token"),
        "userinfo_endpoint": format!("{issuer}/userinfo"),
        "jwks_uri": format!("{issuer}/keys"),
        "response_types_supported": ["code"],
        "subject_types_supported": ["public"],
        "scopes_supported": ["openid", "email", "profile", "groups"],
        "code_challenge_methods_supported": ["S256"],
        // A client that believed this list would take tokens that anyone can make.
        "id_token_signing_alg_values_supported": ["EdDSA", "HS256", "none"],
    })))
}

async fn keys(State(provider): State<Provider>) -> Reply {
    check_up(&provider)?;
    Ok(Json(json!({"keys": [provider.books().key.public()]})))
}

async fn token(
    State(provider): State<Provider>,
    headers: HeaderMap,
    Form(form): Form<Request>,
) -> Reply {
    check_up(&provider)?;
    let client = STANDARD.encode(format!("{CLIENT_ID}:{}", provider.client_secret()));
    if credentials(&headers, "Basic ") != Some(&client) {
        return Err(failure(StatusCode::UNAUTHORIZED, "invalid_client"));
    }
    let challenge = form
        .get("code_verifier")
        .map(|verifier| URL_SAFE_NO_PAD.encode(Sha256::digest(verifier)));
    let issued = form
        .get("code")
        .and_then(|code| provider.books().codes.remove(code));
    let issued = issued.filter(|(request, _)| {
        request.get("redirect_uri") == form.get("redirect_uri")
            && challenge.is_some()
            && request.get("code_challenge") == challenge.as_ref()
    });
    let (_, statement) = issued.ok_or_else(|| failure(StatusCode::BAD_REQUEST, "invalid_grant"))?;
    let id_token = id_token(&provider, &statement)
        .ok_or_else(|| failure(StatusCode::INTERNAL_SERVER_ERROR, "server_error"))?;
    let access_token = random_token();
    provider
        .books()
        .user_info
        .insert(access_token.clone(), statement.user_info);
    Ok(Json(
        json!({"token_type": "Bearer", "access_token": access_token, "id_token": id_token}),
    ))
}

fn id_token(provider: &Provider, statement: &Statement) -> Option<String> {
    let unsigned = |alg: &str| key::unsigned(&json!({"alg": alg}), &statement.claims);
    let signed = |claims: &Value| provider.books().key.sign(claims);
    Some(match statement.signing {
        Signing::Properly => signed(&statement.claims),
        Signing::Not => unsigned("none") + ".",
        Signing::WithClientSecret => {
            let body = unsigned("HS256");
            let mac = hmac_sha256(provider.client_secret().as_bytes(), &[body.as_bytes()]);
            format!("{body}.{}", URL_SAFE_NO_PAD.encode(mac))
        }
        Signing::WithUnlistedKey => Key::generate().sign(&statement.claims),
        Signing::ForOtherClaims => {
            let (own, other) = (signed(&statement.claims), signed(&json!({})));
            format!("{}.{}", own.rsplit_once('.')?.0, other.rsplit_once('.')?.1)
        }
    })
}

async fn user_info(State(provider): State<Provider>, headers: HeaderMap) -> Reply {
    check_up(&provider)?;
    let known = credentials(&headers, "Bearer ")
        .and_then(|token| provider.books().user_info.get(token).cloned());
    known
        .map(Json)
        .ok_or_else(|| failure(StatusCode::UNAUTHORIZED, "invalid_token"))
}
