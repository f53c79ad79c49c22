//! What surrounds every page.

use axum::{
    http::StatusCode,
    response::{IntoResponse, Redirect, Response},
};
use maud::{DOCTYPE, Markup, html};
use serde::{Deserialize, Serialize};

use super::parts;
use crate::{
    base::text::{one_line, shortened},
    console::{assets, failure::Failure, form::link, session::Viewer},
};

#[derive(Clone, Copy, PartialEq)]
pub enum Section {
    Inbox,
    Runs,
    Audit,
    Report,
}

const SECTIONS: [(Section, &str, &str); 4] = [
    (Section::Inbox, "Inbox", "/console"),
    (Section::Runs, "Runs", "/console/runs"),
    (Section::Audit, "Audit log", "/console/audit"),
    (Section::Report, "Report", "/console/report"),
];

/// What the form before this page did. The address carries it, so it is never free text.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Done {
    Decided,
    Voted,
    SentAgain,
    Held,
    HeldNone,
    Resumed,
    Cancelled,
    Rewritten,
    Dropped,
    Injected,
}

impl Done {
    pub fn then_show(self, page: &str) -> Response {
        let name = serde_json::json!(self);
        Redirect::to(&link(page, &[("done", name.as_str().unwrap_or(""))])).into_response()
    }

    fn words(self) -> &'static str {
        match self {
            Self::Decided => "Your decision is recorded.",
            Self::Voted => "Your approval is counted. The request needs more before it goes ahead.",
            Self::SentAgain => "The decision is on its way to the agent again.",
            Self::Held => "The hold is on. A step that is under way finishes first.",
            Self::HeldNone => "The hold is on, but no run of that name was going. Check the name.",
            Self::Resumed => "The hold is lifted.",
            Self::Cancelled => "The run is cancelled.",
            Self::Rewritten => "The message is rewritten.",
            Self::Dropped => "The message is dropped.",
            Self::Injected => "The message is added.",
        }
    }
}

#[derive(Deserialize)]
pub struct Arrival {
    pub done: Option<Done>,
}

/// What a page says above all else.
pub enum Notice {
    Done(Option<Done>),
    Failed(Failure),
}

impl Notice {
    pub const NONE: Self = Self::Done(None);
}

fn document(title: &str, body: Markup) -> Markup {
    html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (one_line(&shortened(title, 80))) " · Pausegate" }
                link rel="icon" href=(assets::url("icon.svg"));
                link rel="stylesheet" href=(assets::url("console.css"));
                script type="module" src=(assets::url("console.js")) {}
            }
            body { (body) }
        }
    }
}

fn brand() -> Markup {
    html! {
        a.brand href="/console" { img src=(assets::url("icon.svg")) alt="" width="26" height="26"; "Pausegate" }
    }
}

/// A page for someone who may not be signed in.
pub fn lone(title: &str, body: Markup) -> Markup {
    document(
        title,
        html! { main.lone { (brand()) .card.padded.stack { (body) } } },
    )
}

pub fn page(
    viewer: &Viewer,
    (section, title): (Section, &str),
    notice: &Notice,
    body: Markup,
) -> Response {
    let role = if viewer.is_operator() {
        "Operator"
    } else {
        "Auditor"
    };
    let framed = html! {
        a.skip href="#main" { "Skip to the content" }
        header.top { .inner {
            (brand())
            nav aria-label="Sections" {
                @for (each, name, path) in SECTIONS {
                    a href=(path) aria-current=[(each == section).then_some("page")] { (name) }
                }
            }
            form.account method="post" action="/console/sign-out" {
                span { b { (viewer.caller.actor.id) } span.soft { " · " (role) } }
                (parts::proof(viewer))
                button.quiet { "Sign out" }
            }
        } }
        main #main data-now=(viewer.clock.now.millis()) {
            @match notice {
                Notice::Done(None) => {}
                Notice::Done(Some(done)) => .notice.good role="status" { (done.words()) },
                Notice::Failed(failure) => (failure.notice()),
            }
            (body)
        }
        footer { "Times are in " (viewer.clock.zone_name()) ". Pausegate " (env!("CARGO_PKG_VERSION")) }
        #news role="status" {}
    };
    let status = match notice {
        Notice::Failed(failure) => failure.status,
        Notice::Done(_) => StatusCode::OK,
    };
    (status, document(title, framed)).into_response()
}
