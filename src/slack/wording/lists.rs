//! What waits for a person: the Home tab, and the answer to `/pausegate pending`.

use pausegate_wire::{json::Raw, time::Time};
use slack_morphism::prelude::*;

use super::{
    card::{Scene, Size, card},
    console_link, counted, moment,
};
use crate::{
    config::Config,
    slack::{
        controls::REFRESH,
        kit::{self, Post},
        waiting::Waiting,
    },
};

/// How many blocks the cards of a list may take, and how many characters of JSON.
const MESSAGE_ROOM: (usize, usize) = (45, 9000);
const HOME_ROOM: (usize, usize) = (94, 60_000);

fn headline(waiting: &Waiting) -> String {
    let at_least = if waiting.is_partial { "At least " } else { "" };
    match waiting.count {
        0 if waiting.is_partial || waiting.is_unsure => "Found nothing that waits for you".into(),
        0 => "Nothing waits for you".into(),
        1 => format!("{at_least}1 request waits for you"),
        count => format!("{at_least}{count} requests wait for you"),
    }
}

/// As many cards as there is room for, and then what is left out.
fn cards(waiting: &Waiting, config: &Config, (most, room): (usize, usize)) -> Vec<SlackBlock> {
    let (mut blocks, mut used, mut shown) = (Vec::new(), 0, 0);
    for pause in &waiting.listed {
        let card = card(&Scene::new(pause, config), Size::Brief).blocks;
        used += Raw::of(&card).get().encode_utf16().count();
        if used > room || blocks.len() + card.len() >= most {
            break;
        }
        blocks.push(SlackDividerBlock::new().into());
        blocks.extend(card);
        shown += 1;
    }
    let mut remarks = Vec::new();
    if waiting.count > shown {
        let more = counted(waiting.count - shown, "more request");
        remarks.push(format!("{more} will show here as these are decided."));
    }
    if waiting.is_partial {
        remarks.push("So many are pending that only the nearest deadlines were searched.".into());
    }
    if waiting.is_unsure {
        remarks.push("Slack did not say who is in every group, so some may be missing.".into());
    }
    if !remarks.is_empty() {
        remarks.extend(console_link(config, "", "See all in the console"));
        blocks.push(SlackDividerBlock::new().into());
        blocks.push(kit::section(remarks.join(" ")));
    }
    blocks
}

pub fn pending(waiting: &Waiting, config: &Config) -> Post {
    let text = headline(waiting);
    let mut blocks = vec![kit::section(format!("*{text}*"))];
    blocks.extend(cards(waiting, config, MESSAGE_ROOM));
    Post { text, blocks }
}

pub fn home(waiting: &Waiting, config: &Config, now: Time) -> SlackView {
    let order = match waiting.count {
        0 | 1 => "",
        _ => ", nearest deadline first",
    };
    let as_of = SlackSectionBlock::new()
        .with_text(kit::mrkdwn(format!("As of {}{order}", moment(now))).into())
        .with_accessory(kit::button(REFRESH, "Refresh").into());
    let headline = SlackHeaderBlock::new(kit::plain(headline(waiting)).into());
    let mut blocks = vec![headline.into(), as_of.into()];
    blocks.extend(cards(waiting, config, HOME_ROOM));
    SlackView::Home(SlackHomeView::new(blocks))
}
