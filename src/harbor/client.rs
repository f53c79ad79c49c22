//! Harbor's protocol, as far as an intervention client needs it.

use std::{collections::HashMap, time::Duration};

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use pausegate_wire::text::{one_line, shortened};
use reqwest::{Method, RequestBuilder, Response};
use serde::Deserialize;
use serde_json::{Value, json};

use super::wire::{Identity, Page, Row};
use crate::{
    config::{HarborConfig, Secret},
    delivery::http,
};

pub const CALL_TIMEOUT: Duration = Duration::from_secs(10);
const PAGE_SIZE: u32 = 200;
const MOST_PAGES: u32 = 1000;
const LARGEST_PAGE: usize = 64 << 20;
const TRIES_FOR_A_WHOLE_LIST: u32 = 4;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// Nothing reached Harbor.
    #[error("{0}")]
    Unsent(String),
    #[error("{}: {message}", self.brief())]
    Refused {
        status: u16,
        code: String,
        message: String,
    },
    /// Harbor will not let our token act for the run's user, and has queued nothing.
    #[error("{0}")]
    Impersonation(String),
    /// Harbor may have acted on it.
    #[error("{0}")]
    Unclear(String),
}

impl Error {
    /// The message holds no secret.
    pub fn brief(&self) -> String {
        match self {
            Self::Refused { status, code, .. } => format!("Harbor answered {status} {code}"),
            _ => "see the log".into(),
        }
    }

    /// For the answer to a control that impersonates. A stock Harbor refuses those with a 500, and
    /// only the message tells that from a passing fault. An expired token has another code.
    fn refuses_impersonation(&self) -> bool {
        let Self::Refused {
            status,
            code,
            message,
        } = self
        else {
            return false;
        };
        *status == 403
            || code == "identity_required"
            || message.to_lowercase().contains("impersonat")
    }
}

pub struct Harbor {
    pub config: HarborConfig,
    http: http::Outbound,
}

/// The current token, and the identity that it gives us in Harbor.
pub struct Login {
    token: Secret,
    pub me: Identity,
}

impl Login {
    /// Whether a run of `who` can be answered without impersonation.
    pub fn owns(&self, who: &Identity) -> bool {
        who.tenant == self.me.tenant && who.user == self.me.user
    }
}

pub struct Listing {
    /// The pauses that can be answered, by token.
    pub open: HashMap<String, Row>,
    /// Whether no row can have slipped between two pages.
    pub is_whole: bool,
}

impl Harbor {
    pub fn new(config: HarborConfig) -> reqwest::Result<Self> {
        let http = http::Outbound::new()?;
        Ok(Self { config, http })
    }

    /// The claims are read without a check of the signature, which is Harbor's to make.
    pub fn login(&self) -> Result<Login, Error> {
        let token = self.config.token.reread().map_err(Error::Unsent)?;
        let claims = (token.expose().split('.').nth(1))
            .and_then(|claims| URL_SAFE_NO_PAD.decode(claims).ok())
            .and_then(|claims| serde_json::from_slice::<Identity>(&claims).ok())
            .filter(|me| !me.tenant.is_empty() && !me.user.is_empty());
        let mut me = claims.ok_or_else(|| {
            Error::Unsent("`token` must be a JWT with `tenant` and `user` claims".into())
        })?;
        match &self.config.session {
            Some(session) => me.session.clone_from(session),
            None if !me.session.is_empty() => {}
            None if self.config.admin => me.session = "pausegate".into(),
            None => {
                let hint = "the token names no session: set `session`, or `admin = true`";
                return Err(Error::Unsent(hint.into()));
            }
        }
        Ok(Login { token, me })
    }

    /// The events of these types after the one numbered `after`, and then the live ones.
    pub async fn events(
        &self,
        login: &Login,
        types: &[&str],
        after: u64,
    ) -> Result<Response, Error> {
        let mut request = (self.request(Method::GET, &["events"], login, &login.me.session))
            .header("accept", "text/event-stream")
            .header("last-event-id", after);
        if self.config.admin {
            request = request.query(&[("admin", 1)]);
        }
        // One header for each: Harbor reads a comma list as one type, which matches nothing.
        for kind in types {
            request = request.header("x-harbor-event-type", *kind);
        }
        let response = tokio::time::timeout(CALL_TIMEOUT, send(request, login)).await;
        response.unwrap_or_else(|_| Err(Error::Unclear("no answer in time".into())))
    }

    /// An admin's stream shows every tenant, but only these are listed.
    pub fn watches(&self, login: &Login, tenant: &str) -> bool {
        tenant == login.me.tenant || self.config.tenants.iter().any(|named| named == tenant)
    }

    /// All that the bridge watches. Unfiltered, the list would show pauses that the stream does not.
    pub async fn list(&self) -> Result<Listing, Error> {
        let login = self.login()?;
        if !self.config.admin {
            return self.pages(&login, only(&login.me)).await;
        }
        let mut tenants = self.config.tenants.clone();
        tenants.push(login.me.tenant.clone());
        self.pages(&login, json!({"tenant_ids": tenants})).await
    }

    /// The row of an open pause. `None` means that it is certainly not open.
    pub async fn find(&self, token: &str, who: &Identity) -> Result<Option<Row>, Error> {
        let login = self.login()?;
        for _ in 0..TRIES_FOR_A_WHOLE_LIST {
            let mut listing = self.pages(&login, only(who)).await?;
            let row = listing.open.remove(token);
            if row.is_some() || listing.is_whole {
                return Ok(row);
            }
        }
        let why = "Harbor's list keeps changing between its pages";
        Err(Error::Unclear(why.into()))
    }

    async fn pages(&self, login: &Login, filter: Value) -> Result<Listing, Error> {
        let (mut open, mut is_whole, mut rows_before) = (HashMap::new(), true, 0);
        for number in 1..=MOST_PAGES {
            let body =
                json!({"identity": {}, "page": number, "page_size": PAGE_SIZE, "filter": filter});
            let request = self.request(Method::POST, &["pause", "list"], login, &login.me.session);
            let response = send(request.timeout(CALL_TIMEOUT).json(&body), login).await?;
            let body = (http::read(response, LARGEST_PAGE).await).map_err(Error::Unclear)?;
            let page: Page = serde_json::from_slice(&body).map_err(|_| {
                Error::Unclear("the answer is not a list of pauses: check `url`".into())
            })?;
            // New rows come in at the top. So a row can move onto a page that was already read only
            // if more rows were removed than added, which lowers the total.
            is_whole &= page.total_rows >= rows_before && !page.truncated;
            rows_before = page.total_rows;
            let rows = page.snapshots.into_iter().filter(Row::is_open);
            open.extend(rows.map(|row| (row.token.clone(), row)));
            if number >= page.page_count {
                return Ok(Listing { open, is_whole });
            }
        }
        let is_whole = false;
        Ok(Listing { open, is_whole })
    }

    /// Success means only that Harbor has queued it.
    pub async fn control(
        &self,
        login: &Login,
        method: &str,
        (who, run): (&Identity, &str),
        payload: Value,
        event_id: &str,
    ) -> Result<(), Error> {
        let mut identity = json!({});
        if !login.owns(who) {
            let us = Identity {
                session: who.session.clone(),
                ..login.me.clone()
            };
            identity = json!(who);
            identity["impersonating"] = json!(who);
            identity["actor"] = json!(us);
            identity["requester"] = json!(us);
        }
        identity["run"] = run.into();
        identity["scope"] = "owner_user".into();
        let body = json!({"identity": identity, "payload": payload, "event_id": event_id});
        let request = self.request(Method::POST, &["control", method], login, &who.session);
        match send(request.timeout(CALL_TIMEOUT).json(&body), login).await {
            Err(error) if !login.owns(who) && error.refuses_impersonation() => {
                Err(Error::Impersonation(error.to_string()))
            }
            sent => sent.map(drop),
        }
    }

    fn request(
        &self,
        method: Method,
        path: &[&str],
        login: &Login,
        session: &str,
    ) -> RequestBuilder {
        (self
            .http
            .request(method, &self.config.url, &[&["v1"], path].concat()))
        .bearer_auth(login.token.expose())
        .header("x-harbor-session", session)
    }
}

fn only(who: &Identity) -> Value {
    json!({"tenant_ids": [who.tenant], "user_ids": [who.user], "session_ids": [who.session]})
}

async fn send(request: RequestBuilder, login: &Login) -> Result<Response, Error> {
    #[derive(Default, Deserialize)]
    #[serde(default)]
    struct Problem {
        code: String,
        message: String,
    }

    let response =
        request
            .send()
            .await
            .map_err(|error| match error.is_connect() || error.is_builder() {
                true => Error::Unsent(http::describe(error)),
                false => Error::Unclear(http::describe(error)),
            })?;
    let status = response.status();
    if status.is_success() {
        return Ok(response);
    }
    let body = http::read(response, 64 << 10).await.unwrap_or_default();
    let problem: Problem = serde_json::from_slice(&body).unwrap_or_default();
    let quoted = |text: &str, most| {
        one_line(&shortened(
            &text.replace(login.token.expose(), "[token]"),
            most,
        ))
    };
    Err(Error::Refused {
        status: status.as_u16(),
        code: quoted(&problem.code, 40),
        message: quoted(&problem.message, 300),
    })
}
