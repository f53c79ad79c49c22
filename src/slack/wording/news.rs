//! What a requester is told, and the digests of a burst.

use pausegate_wire::time::Time;

use super::{
    asked::Names, console_link, counted, mentions, moment, outcome_by, quoted, status_label,
};
use crate::{
    config::Config,
    display::MaskedPause,
    pause::Status,
    policy::Approver,
    slack::kit::{self, Post, Shortener, escaped},
};

const MOST_LISTED: usize = 10;

/// `deciders` are named and not mentioned, since they know what they did.
pub fn outcome_for(user: &str, pause: &MaskedPause, deciders: Names) -> Post {
    let (summary, word) = (quoted(&pause.summary), status_label(pause).1);
    let outcome = outcome_by(pause, deciders.text()).unwrap_or_default();
    let mut blocks = vec![kit::section(format!(
        "<@{}>, about your request {summary}:\n{outcome}",
        escaped(user)
    ))];
    let decision = pause
        .decision
        .as_ref()
        .filter(|_| pause.status != Status::Expired);
    if let Some(note) = decision.and_then(|decision| decision.note.as_deref()) {
        let note = Shortener::default().lines(note, 1000, 10);
        blocks.push(kit::rich(vec![kit::quote(vec![kit::words(note)])]));
    }
    if pause.edit.is_some() && pause.proceed {
        blocks.push(kit::section(
            "✏️ The arguments were edited before it was approved.",
        ));
    }
    blocks.push(kit::small(kit::plain(pause.id.to_string())));
    Post {
        text: format!("{word}: {summary}"),
        blocks,
    }
}

/// `more` were held beyond those in `pauses`.
pub fn requester_digest(pauses: &[MaskedPause], more: u64) -> Post {
    let count = pauses.len() + usize::try_from(more).unwrap_or_default();
    let text = format!("🔔 News of {count} more of your requests");
    let tally = Status::ALL.into_iter().filter_map(|status| {
        let count = pauses.iter().filter(|pause| pause.status == status).count();
        (count > 0).then(|| format!("{count} {}", status.as_str()))
    });
    let others = (more > 0).then(|| format!("{more} others"));
    let tally: Vec<_> = tally.chain(others).collect();
    let mut blocks = vec![kit::section(format!("{text}: {}.", tally.join(", ")))];

    // What waits for them comes first, and then what did not go ahead.
    let mut pauses: Vec<_> = pauses.iter().collect();
    pauses.sort_by_key(|pause| (pause.status != Status::Pending, pause.proceed));
    for pause in pauses.iter().take(MOST_LISTED) {
        let ((sign, word), summary) = (status_label(pause), quoted(&pause.summary));
        blocks.push(kit::section(format!(
            "{sign} *{word}* {summary} · {}",
            pause.id
        )));
    }
    Post { text, blocks }
}

/// The pending requests of which approvers were not notified one by one.
pub struct Waiting<'a> {
    pub count: u64,
    pub deadline: Option<Time>,
    pub channel: &'a str,
}

pub fn approvers_digest(waiting: &Waiting<'_>, asked: &[Approver], config: &Config) -> Post {
    let requests = counted(
        usize::try_from(waiting.count).unwrap_or(usize::MAX),
        "more request",
    );
    let verb = if waiting.count == 1 { "waits" } else { "wait" };
    let mut text = match asked {
        [] => format!("🔔 *{requests}* {verb} for you in <#{}>.", waiting.channel),
        _ => format!("🔔 {}: *{requests}* {verb} for you.", mentions(asked)),
    };
    if let Some(deadline) = waiting.deadline {
        text += &format!(" The first expires {}.", moment(deadline));
    }
    let console = console_link(config, "", "the console").map(|link| format!(", in {link}"));
    text += &format!(
        " Decide in this app's Home tab{}, or with `{} pending`.",
        console.unwrap_or_default(),
        config.slack.command
    );
    let blocks = vec![kit::section(&text)];
    Post { text, blocks }
}
