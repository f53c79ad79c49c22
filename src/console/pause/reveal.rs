//! The page that shows an approver the masked values.

use axum::extract::Path;
use maud::{Markup, html};
use pausegate_wire::text::visible;
use serde::Deserialize;
use ulid::Ulid;

use crate::console::{
    failure::PageResult,
    form::Posted,
    session::{Anyone, Viewer},
    view::{
        frame::{self, Notice, Section},
        parts, text,
    },
};

#[derive(Deserialize)]
pub struct NoFields {}

/// A form and no link, since each look is audited.
pub fn button(viewer: &Viewer, id: Ulid) -> Markup {
    html! {
        form.fold.padded method="post" action={ (parts::pause_path(id)) "/reveal" } {
            (parts::proof(viewer))
            button name="verb" value="reveal" { "Show masked values" } " " span.hint { "The audit log will record that you viewed them." }
        }
    }
}

pub async fn page(
    Path(id): Path<String>,
    Posted(Anyone(viewer), NoFields {}): Posted<NoFields, Anyone>,
) -> PageResult {
    let id = id.parse().map_err(|_| super::unknown())?;
    super::visible(&viewer, id).await?;
    let values = viewer.gate.pauses().reveal(&viewer.caller, id).await?;
    let body = html! {
        .heading { h1 { "Masked values" } }
        .card.padded.stack {
            p.soft { "The audit log has recorded that you viewed these values." }
            .action { .arguments {
                @for masked in &values { p { b { (text::line(&masked.field)) ":" } } pre { span { (visible(&masked.value)) } } }
            } }
            p { a.button href=(parts::pause_path(id)) { "Back to the request" } }
        }
    };
    let place = (Section::Inbox, "Masked values");
    Ok(frame::page(&viewer, place, &Notice::NONE, body))
}
