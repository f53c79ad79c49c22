//! The card: what will happen, with what, who asks, and until when; or how it ended.

use slack_morphism::prelude::*;

use super::{
    arguments,
    asked::{Asked, unknown_requester},
    buttons, console_link, moment, moved_on, outcome, progress, raised, status_label, who,
};
use crate::{
    config::Config,
    display::{
        MaskedPause,
        layout::{self, Layout},
        words,
    },
    pause::{Reason, Status},
    slack::kit::{self, Post, Shortener, bold, code, escaped, paragraph, quote, words},
};

/// What a card is drawn from.
pub struct Scene<'a> {
    /// Masked.
    pub pause: &'a MaskedPause,
    pub config: &'a Config,
    /// Whose card it is. `None` for a stray copy.
    pub tier: Option<u32>,
    pub has_controls: bool,
    /// Of the requester, or of a hold's operator.
    pub name: Option<String>,
    pub asked: Asked,
}

impl<'a> Scene<'a> {
    pub fn new(pause: &'a MaskedPause, config: &'a Config) -> Self {
        Self {
            pause,
            config,
            tier: Some(pause.tier),
            has_controls: true,
            name: None,
            asked: Asked::default(),
        }
    }

    fn is_live(&self) -> bool {
        self.pause.status == Status::Pending && self.tier == Some(self.pause.tier)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Size {
    Full,
    /// One of a list, or the head of a modal.
    Brief,
    /// For when Slack has refused the full one.
    Least,
}

/// The room for each kind of text. Long arguments take about one screen of a phone.
struct Room {
    summary: usize,
    detail: usize,
    args: layout::Room,
    name: usize,
    note: usize,
}

impl Size {
    fn room(self) -> Room {
        let (summary, detail, (lines, names, context), name, note) = match self {
            Self::Full => (400, 400, (40, 2000, 2), 80, 300),
            Self::Brief => (300, 200, (18, 1200, 1), 60, 120),
            Self::Least => (200, 60, (10, 400, 0), 40, 60),
        };
        Room {
            summary,
            detail,
            args: layout::Room {
                lines,
                names,
                context,
            },
            name,
            note,
        }
    }
}

pub fn card(scene: &Scene<'_>, size: Size) -> Post {
    let (pause, room, mut shortener) = (scene.pause, size.room(), Shortener::default());
    let request = request(pause, &room, &mut shortener);
    let origin = origin(scene, &room, &mut shortener);
    let notes = notes(scene, &room, &mut shortener);
    let has_controls = scene.is_live() && scene.has_controls;

    let mut marks = marks(pause);
    let hint = match has_controls {
        true => " The ••• menu shows the rest.",
        false => "",
    };
    if size == Size::Least {
        marks.push(format!(
            "✂️ Slack refused the full card, so it is cut.{hint}"
        ));
    } else if shortener.has_cut {
        marks.push(format!("✂️ Some of this is cut to fit.{hint}"));
    }
    let mut blocks = vec![request];
    blocks.extend((!marks.is_empty()).then(|| kit::small(kit::mrkdwn(marks.join("\n")))));
    blocks.extend(denied_before(pause, &room));
    blocks.push(kit::small(kit::plain(origin)));
    blocks.push(kit::section(status(scene)));
    blocks.extend(notes);
    if has_controls {
        blocks.extend(buttons::options(pause, scene.config));
        blocks.push(buttons::controls(pause, scene.config));
    }
    blocks.push(footer(scene));
    Post {
        text: notification(scene),
        blocks,
    }
}

/// What a modal shows of the pause that it decides.
pub(super) fn reminder_of(pause: &MaskedPause, with_args: bool) -> Vec<SlackBlock> {
    let (room, mut shortener) = (Size::Full.room(), Shortener::default());
    if !with_args {
        let summary = bold(shortener.line(&pause.summary, room.summary));
        return vec![kit::rich(vec![paragraph(vec![summary])])];
    }
    let mut blocks = vec![request(pause, &room, &mut shortener)];
    let cut = "✂️ Some of this is cut to fit. The card's ••• menu shows the rest.";
    let marks = marks(pause)
        .into_iter()
        .chain(shortener.has_cut.then(|| cut.into()));
    blocks.extend(marks.map(|mark| kit::small(kit::mrkdwn(mark))));
    blocks.extend(denied_before(pause, &room));
    blocks
}

/// Always a `rich_text` block, since Slack may refuse an update that takes one away.
fn request(pause: &MaskedPause, room: &Room, shortener: &mut Shortener) -> SlackBlock {
    let mut summary = shortener.line(pause.summary.trim(), room.summary);
    if pause.hold.is_some() && pause.status != Status::Pending {
        summary = summary.replace(" is on hold", " was on hold");
    }
    let mut parts = vec![paragraph(vec![bold(summary)])];
    if let Some(detail) = pause.detail.as_deref().filter(|it| !it.trim().is_empty()) {
        parts.push(quote(vec![words(shortener.lines(detail, room.detail, 6))]));
    }
    if let (Some(action), Some(args)) = (&pause.action, pause.args()) {
        let mut tool = vec![code(shortener.line(&action.tool, room.name))];
        let has_args = !matches!(args.get(), "null" | "{}");
        tool.push(match (&pause.edit, has_args) {
            (Some(_), _) => bold(" with edited arguments"),
            (None, true) => words(" with"),
            (None, false) => words(" with no arguments"),
        });
        parts.push(paragraph(tool));
        let mut room = room.args;
        let changes = pause.edit.as_ref().map(|edit| {
            let share = layout::Room {
                lines: room.lines / 3,
                names: room.names / 4,
                ..room
            };
            (room.lines, room.names) = (room.lines - share.lines, room.names - share.names);
            Layout::of_edit(&action.args, args, &edit.changed_secrets, share)
        });
        if has_args || changes.is_some() {
            let layout = Layout::of(args, room);
            shortener.has_cut |= layout.has_cut;
            parts.extend(arguments::parts(&layout));
        }
        if let Some(changes) = changes {
            shortener.has_cut |= changes.has_cut;
            parts.push(edit_heading(&changes));
            parts.extend(arguments::parts(&changes));
        }
    }
    if let Some(url) = pause.url.as_deref().and_then(|it| url::Url::parse(it).ok()) {
        // Its end says whose it is, so it gets all the room that a real host name can need.
        let host = shortener.line(url.host_str().unwrap_or_default(), 260);
        parts.push(paragraph(vec![
            words("Waiting for someone to open "),
            code(host),
        ]));
    }
    let is_open = pause.status == Status::Pending;
    if is_open && !pause.options.is_empty() && buttons::option_labels(pause).is_empty() {
        let options = shortener.line(&pause.options.join(" | "), room.detail);
        parts.push(paragraph(vec![words(format!("Options: {options}"))]));
    }
    kit::rich(parts)
}

pub(super) fn edit_heading(changes: &Layout) -> SlackRichTextElement {
    quote(vec![words(match changes.rows.is_empty() {
        true => "✏️ The edit changed only values that are masked.",
        false => "✏️ What the edit changed:",
    })])
}

/// While it is pending, so that an agent cannot simply ask until someone else says yes.
fn denied_before(pause: &MaskedPause, room: &Room) -> Vec<SlackBlock> {
    let denial = pause.denied_before.as_ref();
    let Some(denial) = denial.filter(|_| pause.status == Status::Pending) else {
        return Vec::new();
    };
    let (by, when) = (who(&denial.by), moment(denial.at));
    let mut blocks = vec![kit::section(format!(
        "⚠️ *Denied before* by {by} · {when}. The agent asks for the same action again."
    ))];
    blocks.extend(denial.note.as_ref().map(|note| {
        let note = Shortener::default().lines(note, room.note, 4);
        kit::rich(vec![quote(vec![words(note)])])
    }));
    blocks
}

fn marks(pause: &MaskedPause) -> Vec<String> {
    let edited = pause.edit.iter().map(|edit| {
        let (by, when) = (who(&edit.by), moment(edit.at));
        format!("✏️ Edited by {by} · {when}. The summary was written before the edit.")
    });
    let masked = pause.has_masks().then(|| "🔒 Secrets are masked.".into());
    edited.chain(masked).collect()
}

/// The labels that are meant for people, as plain text.
pub(super) fn labels(pause: &MaskedPause) -> impl Iterator<Item = String> {
    let labels = pause.labels.iter();
    labels
        .filter(|(name, _)| !name.starts_with("sdk."))
        .map(|(name, value)| format!("{name}={value}"))
}

/// Plain text, so that the people in it are not mentioned.
fn origin(scene: &Scene<'_>, room: &Room, shortener: &mut Shortener) -> String {
    let pause = scene.pause;
    let named = |id: &str| match &scene.name {
        Some(name) => format!("{name} ({id})"),
        None => id.to_owned(),
    };
    let holder = (pause.hold.as_ref()).map(|hold| named(hold.by.person().unwrap_or(&hold.by.id)));
    let facts = [
        ("Agent", Some(pause.key.clone())),
        ("Workflow", pause.workflow.clone()),
        ("Run", Some(pause.run_id.clone())),
        ("Step", pause.step.clone()),
        ("For", pause.requester.as_deref().map(named)),
        ("Held by", holder),
    ];
    let facts = facts.into_iter().filter_map(|(name, value)| {
        Some(format!("{name}: {}", shortener.line(&value?, room.name)))
    });
    let mut facts: Vec<_> = facts.collect();
    let labels: Vec<_> = labels(pause).collect();
    if !labels.is_empty() {
        facts.push(shortener.line(&labels.join(", "), room.note));
    }
    facts.join("  ·  ")
}

fn asks(pause: &MaskedPause) -> &'static str {
    match (&pause.hold, pause.reason) {
        (Some(hold), _) if hold.reached => "On hold",
        (Some(_), _) => "Stopping at its next step",
        (None, reason) => words::need(reason),
    }
}

fn status(scene: &Scene<'_>) -> String {
    let pause = scene.pause;
    let mut lines = Vec::from_iter(unknown_requester(pause, scene.config));
    if !scene.is_live() {
        let left = scene.tier.and_then(|tier| pause.raises.get(tier as usize));
        lines.extend(left.map(raised));
        lines.push(outcome(pause).unwrap_or_else(|| match left {
            Some(_) => moved_on(pause),
            None => format!("This copy is out of date. {}", moved_on(pause)),
        }));
        return lines.join("\n");
    }
    lines.extend(
        pause
            .restored_at
            .map(|_| format!("⚠️ *{}*", crate::display::RESTORED_WARNING)),
    );
    lines.extend(pause.raises.last().map(raised));
    let sign = if pause.hold.is_some() {
        "⏸️"
    } else {
        "⏳"
    };
    let mut line = format!("{sign} *{}*", asks(pause));
    line += &scene.asked.after_heading(pause);
    if let Some(deadline) = pause.expires_at {
        line += &format!("\nExpires {}", moment(deadline));
    }
    lines.push(line);
    if scene.config.needs_step_up(pause) {
        lines.push(match pause.reason {
            Reason::ApprovalRequired => "🔐 Approving needs a fresh sign-in.".into(),
            _ => "🔐 Answering needs a fresh sign-in.".into(),
        });
    }
    if pause.quorum > 1 {
        lines.push(format!("👥 {}", progress(pause)));
    }
    lines.join("\n")
}

/// What people wrote with their decisions.
fn notes(scene: &Scene<'_>, room: &Room, shortener: &mut Shortener) -> Option<SlackBlock> {
    let pause = scene.pause;
    let raise = match scene.is_live() {
        true => pause.raises.last(),
        false => scene.tier.and_then(|tier| pause.raises.get(tier as usize)),
    };
    let mut notes: Vec<_> = (raise.iter().map(|it| (it.by.person(), &it.note))).collect();
    if scene.tier == Some(pause.tier) {
        notes.extend(pause.votes.iter().map(|it| (Some(&*it.id), &it.note)));
    }
    let decision = (pause.decision.as_ref()).filter(|_| pause.status != Status::Expired);
    notes.extend(decision.map(|it| (it.by.person(), &it.note)));
    notes.retain(|(_, note)| note.is_some());
    notes.dedup();
    shortener.has_cut |= notes.len() > 3;

    let mut parts = Vec::new();
    for (person, note) in notes.iter().skip(notes.len().saturating_sub(3)) {
        let note = shortener.lines(note.as_deref().unwrap_or_default(), room.note, 4);
        parts.push(quote(match person {
            Some(person) => vec![kit::person(person), words(format!(": {note}"))],
            None => vec![words(note)],
        }));
    }
    if let Some(answer) = decision.and_then(|decision| decision.payload.as_ref()) {
        let answer = serde_json::from_str(answer.get()).unwrap_or_else(|_| answer.get().to_owned());
        let answer = shortener.lines(&answer, room.note, 4);
        parts.push(quote(vec![bold("Answer: "), words(answer)]));
    }
    (!parts.is_empty()).then(|| kit::rich(parts))
}

fn footer(scene: &Scene<'_>) -> SlackBlock {
    let id = scene.pause.id;
    let console = console_link(scene.config, &format!("/pauses/{id}"), "Console");
    let parts: Vec<_> = [id.to_string()].into_iter().chain(console).collect();
    kit::small(kit::mrkdwn(parts.join("  ·  ")))
}

/// What a lock screen shows.
fn notification(scene: &Scene<'_>) -> String {
    let pause = scene.pause;
    let lead = match pause.status {
        Status::Pending if scene.is_live() => asks(pause),
        Status::Pending if scene.tier.is_some_and(|tier| tier < pause.tier) => "Escalated",
        Status::Pending => "Moved",
        _ => status_label(pause).1,
    };
    let summary = Shortener::default().line(pause.summary.trim(), 200);
    format!("{lead}: {}", escaped(&summary))
}
