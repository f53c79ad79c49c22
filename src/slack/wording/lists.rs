//! What waits for a person: the Home tab, and the answer to `/pausegate pending`.

use pausegate_wire::time::Time;
use slack_morphism::prelude::*;

use super::{
    card::{Scene, card},
    console_link, counted, moment,
    request::Size,
    status_label,
};
use crate::{
    config::Config,
    display::MaskedPause,
    pause::Status,
    slack::{
        controls::REFRESH,
        kit::{self, Post},
        waiting::{Settled, Waiting},
    },
};

/// How many blocks the cards of a list may take, and how many characters of JSON.
const MESSAGE_ROOM: (usize, usize) = (45, 9000);
const HOME_ROOM: (usize, usize) = (94, 60_000);

fn headline(waiting: &Waiting) -> String {
    let at_least = if waiting.is_partial { "At least " } else { "" };
    match waiting.ids.len() {
        0 if waiting.is_partial || waiting.is_unsure => "Found nothing that waits for you".into(),
        0 => "Nothing waits for you".into(),
        1 => format!("{at_least}1 request waits for you"),
        count => format!("{at_least}{count} requests wait for you"),
    }
}

/// A card that has lost its buttons keeps about its height, so that no other slides under a finger.
fn scene<'a>(pause: &'a MaskedPause, settled: Option<&Settled>, config: &'a Config) -> Scene<'a> {
    let Some(settled) = settled else {
        return Scene::new(pause, config);
    };
    let (sign, word) = match pause.status {
        Status::Pending if pause.tier > settled.tier => ("⬆️", "Escalated"),
        Status::Pending if settled.has_voted => ("✅", "Your approval is counted"),
        Status::Pending => ("🔄", "Changed: press Refresh"),
        _ => status_label(pause),
    };
    Scene {
        tier: Some(settled.tier),
        has_controls: false,
        in_place_of_controls: Some(format!("{sign} {word}")),
        ..Scene::new(pause, config)
    }
}

/// As many cards as there is room for, and then what is left out.
fn cards(waiting: &Waiting, config: &Config, (most, room): (usize, usize)) -> Vec<SlackBlock> {
    let (mut blocks, mut used, mut shown) = (Vec::new(), 0, 0);
    for pause in &waiting.listed {
        let settled = waiting.settled.get(&pause.id);
        let card = card(&scene(pause, settled, config), Size::Brief).blocks;
        used += kit::json_length(&card);
        if used > room || blocks.len() + card.len() >= most {
            break;
        }
        blocks.push(SlackDividerBlock::new().into());
        blocks.extend(card);
        shown += usize::from(settled.is_none());
    }
    let mut remarks = Vec::new();
    if waiting.ids.len() > shown {
        let more = counted(waiting.ids.len() - shown, "more request");
        remarks.push(format!("Decide these and look again for {more}."));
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
    let order = match waiting.ids.len() {
        _ if !waiting.settled.is_empty() => ". Refresh clears what you have decided",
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
