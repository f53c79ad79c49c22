//! The HTML document, with nothing in it that depends on who is looking.

use maud::{DOCTYPE, Markup, html};
use pausegate_wire::text::{one_line, shortened};

use crate::console::assets;

pub fn document(title: &str, body: Markup) -> Markup {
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

pub fn brand() -> Markup {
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
