//! The stand-in's sign-in page, on which one picks a person.
//!
//! Whoever can use it can approve anything, as on the stand-in Slack's page. So it serves only a
//! browser that has opened that page, whose address is a secret.

use axum::{
    Form, Router,
    extract::{RawQuery, State},
    http::{HeaderMap, StatusCode, header},
    response::{IntoResponse, Redirect, Response},
    routing::get,
};
use maud::{DOCTYPE, Markup, PreEscaped, html};
use serde::Deserialize;

use super::{AUDITORS, OPERATORS, Provider, groups_of};
use crate::page::{has_pass, is_own_origin};

const STYLE: &str = "
    :root { color-scheme: light dark; font: 1rem/1.5 system-ui, sans-serif; }
    body { max-width: 26rem; margin: 8vh auto; padding: 0 1rem; }
    form { display: grid; gap: 0.5rem; }
    button { display: flex; justify-content: space-between; gap: 1rem; padding: 0.75rem 1rem; font: inherit; cursor: pointer; }
    small { opacity: 0.7; font-size: inherit; }
";

pub(super) fn routes() -> Router<Provider> {
    Router::new().route("/authorize", get(choices).post(choose))
}

fn page(status: StatusCode, body: Markup) -> Response {
    let document = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { "Stand-in sign-in" }
                link rel="icon" href="data:,";
                style { (PreEscaped(STYLE)) }
            }
            body { h1 { "Stand-in sign-in" } (body) }
        }
    };
    (status, [(header::X_FRAME_OPTIONS, "DENY")], document).into_response()
}

fn refusal(provider: &Provider, headers: &HeaderMap) -> Option<Response> {
    let is_admitted =
        has_pass(&provider.shared.slack, headers) && is_own_origin(headers) == Some(true);
    let advice = html! {
        p { "Open the Slack address that " code { "pausegate dev" } " printed, once, in this browser. Then reload this page." }
        p { small { "That keeps other programs on this machine from signing in as an approver." } }
    };
    (!is_admitted).then(|| page(StatusCode::FORBIDDEN, advice))
}

async fn choices(State(provider): State<Provider>, headers: HeaderMap) -> Response {
    let users = provider.shared.slack.users();
    let body = html! {
        p { "A real provider would ask for a password or a passkey here. Choose who you are." }
        form method="post" {
            @for user in users.iter().filter(|user| !user.outsider && !user.deactivated) {
                button name="user" value=(user.id) {
                    b { (user.name) } " "
                    small { @match groups_of(&user.id) { [OPERATORS] => "operator", [AUDITORS] => "auditor", _ => (user.title) } }
                }
            }
        }
    };
    refusal(&provider, &headers).unwrap_or_else(|| page(StatusCode::OK, body))
}

#[derive(Deserialize)]
struct Choice {
    user: String,
}

async fn choose(
    State(provider): State<Provider>,
    RawQuery(query): RawQuery,
    headers: HeaderMap,
    Form(choice): Form<Choice>,
) -> Response {
    if let Some(refusal) = refusal(&provider, &headers) {
        return refusal;
    }
    let address = format!(
        "{}/authorize?{}",
        provider.issuer(),
        query.unwrap_or_default()
    );
    match provider.authorize(&address, &choice.user, |_| ()) {
        Ok(back) => Redirect::to(back.as_str()).into_response(),
        Err(error) => page(
            StatusCode::BAD_REQUEST,
            html! { p { "This sign-in cannot go on: " (error) "." } },
        ),
    }
}
