//! The last kind of card to try: nothing but sections and buttons, which every Slack takes.

use serde_json::{Value, json};
use slack_morphism::prelude::*;

use crate::slack::{
    controls::{Control, Shown},
    kit::{self, Post},
};

const LONGEST_SECTION: usize = 2900;

/// The same words and buttons as `card`. Anyone else's text is in `plain_text`, so it stays inert.
pub fn flattened(card: &Post) -> Post {
    Post {
        text: card.text.clone(),
        blocks: flat_blocks(&card.blocks),
    }
}

/// The same for a modal, since a cut card cannot be approved without one.
pub fn flattened_view(mut view: SlackView) -> SlackView {
    if let SlackView::Modal(modal) = &mut view {
        modal.blocks = flat_blocks(&modal.blocks);
    }
    view
}

fn flat_blocks(rich: &[SlackBlock]) -> Vec<SlackBlock> {
    let mut blocks = Vec::new();
    for block in rich {
        let json = json!(block);
        match block {
            SlackBlock::Input(_) => blocks.push(block.clone()),
            SlackBlock::Actions(row) => blocks.push(only_buttons(row)),
            SlackBlock::RichText(_) => blocks.extend(plain_sections(&rich_text(&json))),
            _ => {
                let texts = [&json["text"]].into_iter();
                for text in texts
                    .chain(items(&json["elements"]))
                    .chain(items(&json["fields"]))
                {
                    match (text["text"].as_str(), text["type"] == "mrkdwn") {
                        (Some(ours), true) => {
                            let ours = ours.replace("The ••• menu", "*See all*");
                            blocks.push(section(kit::mrkdwn(ours).into()));
                        }
                        (Some(theirs), false) => blocks.extend(plain_sections(theirs)),
                        (None, _) => {}
                    }
                }
            }
        }
    }
    blocks
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

/// Slack would fold the end of a long one out of sight.
fn section(text: SlackBlockText) -> SlackBlock {
    SlackSectionBlock::new()
        .with_text(text)
        .with_expand(true)
        .into()
}

fn plain_sections(mut text: &str) -> Vec<SlackBlock> {
    let mut sections = Vec::new();
    while !text.is_empty() {
        let (start, rest) = text.split_at(kit::head(text, LONGEST_SECTION).len());
        sections.push(section(kit::plain(start).into()));
        text = rest;
    }
    sections
}

/// A bar marks each line of a quote or a code block, so that none can pass for a line outside it.
fn rich_text(block: &Value) -> String {
    let part = |part: &Value| {
        let spans = items(&part["elements"]);
        let text: String = spans
            .filter_map(|it| it["text"].as_str().or(it["user_id"].as_str()))
            .collect();
        match part["type"] == "rich_text_section" {
            true => text,
            false => format!("│ {}", text.replace('\n', "\n│ ")),
        }
    };
    items(&block["elements"])
        .map(part)
        .collect::<Vec<_>>()
        .join("\n")
}

/// The menu gives way to a button for the full request, since this card may be cut.
fn only_buttons(row: &SlackActionsBlock) -> SlackBlock {
    let shown = (row.block_id.as_ref()).and_then(|id| id.0.parse::<Shown>().ok());
    let see_all = kit::button(&Control::Details.name(), "••• See all")
        .opt_value(shown.map(|shown| shown.pause.to_string()));
    let elements = row.elements.iter().map(|element| match element {
        SlackActionBlockElement::Button(_) => element.clone(),
        _ => see_all.clone().into(),
    });
    SlackActionsBlock {
        elements: elements.collect(),
        ..row.clone()
    }
    .into()
}
