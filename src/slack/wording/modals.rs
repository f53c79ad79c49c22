//! The modals: a note, an edit, an answer, and the request in full.

use pausegate_wire::{json::Raw, text::shortened};
use slack_morphism::prelude::*;

use super::{arguments, card, console_link, edit_form, grants, route_of};
use crate::{
    config::Config,
    display::{
        MaskedPause,
        layout::{Layout, Room},
    },
    masking::MaskedValue,
    pause::{Reason, Refusal},
    slack::{
        controls::{ANSWER, Control, Intent, NOTE, OPTION},
        kit::{self, BLOCK, Shortener, bold, code, paragraph, plain, quote, words},
    },
};

pub const ONE_ANSWER: &str = "Pick one of the options or write an answer, and not both.";

/// Slack's limits: a text input, a menu's items and their labels.
const LONGEST_INPUT: usize = 3000;
const MOST_OPTIONS: usize = 100;
const LONGEST_OPTION: usize = 75;
/// With the rest, and at three bytes a character, this is within a view's 250 kB.
const FULL_ARGS: Room = Room {
    lines: 1100,
    names: 2800,
    context: usize::MAX,
};
const FULL_EDIT: Room = Room {
    lines: 150,
    names: 500,
    context: 3,
};
const FULL_OPTIONS: usize = 40_000;
const FULL_TEXT: usize = 8000;
const MOST_REVEALED: usize = 25;

pub fn modal(intent: &Intent, pause: &MaskedPause, config: &Config) -> SlackView {
    let is_hold = pause.hold.is_some();
    let needs_note = !is_hold && route_of(pause, config).is_some_and(|route| route.require_note);
    let note =
        kit::text_box(NOTE).with_max_length(config.limits.note.clamp(1, LONGEST_INPUT) as u64);
    let note = kit::input(NOTE, "Note", note.into())
        .with_hint(plain("Shown on the card, and kept in the audit log.").into())
        .with_optional(!needs_note);

    let mut blocks = card::reminder_of(pause, intent.control != Control::Edit);
    let (title, submit) = match intent.control {
        Control::Revoke | Control::Details | Control::Link | Control::Reveal => {
            return details(pause, config);
        }
        Control::Edit => {
            let Some(inputs) = edit_form::blocks(pause) else {
                return notice(
                    "These arguments are too long to edit here, or hold characters that an edit \
                     would change. Edit them with `pausegate approve`, or deny with a note that \
                     says what to change.",
                );
            };
            blocks.extend(inputs);
            ("Edit and approve", "Approve")
        }
        Control::Resume | Control::Option(_) if !is_hold => {
            blocks.extend(answer_inputs(pause));
            return form(intent, "Resume", "Resume", blocks);
        }
        Control::Resume | Control::Option(_) => ("Resume the run", "Resume"),
        Control::Deny if is_hold => ("Cancel the run", "Cancel run"),
        Control::Deny => ("Deny", "Deny"),
        Control::Approve => ("Approve", "Approve"),
        Control::Grant => {
            let Some(inputs) = grants::inputs(pause, config) else {
                return notice(grants::NOT_OFFERED);
            };
            blocks.extend(inputs);
            ("Approve and allow", "Approve and allow")
        }
        Control::Escalate => {
            let next = route_of(pause, config).and_then(|route| route.tier(pause.tier + 1));
            blocks.push(kit::small(kit::mrkdwn(match next {
                Some(tier) => format!("It goes to the next approvers, in <#{}>.", tier.channel),
                None => "There is no higher tier: it will not run, and goes back to the agent's \
                         supervisor."
                    .into(),
            })));
            ("Escalate", "Escalate")
        }
    };
    blocks.push(note.into());
    form(intent, title, submit, blocks)
}

fn form(intent: &Intent, title: &str, submit: &str, blocks: Vec<SlackBlock>) -> SlackView {
    SlackView::Modal(
        SlackModalView::new(plain(title).into(), blocks)
            .with_submit(plain(submit).into())
            .with_close(plain("Back").into())
            .with_private_metadata(Raw::of(intent).get().into()),
    )
}

fn sheet(title: &str, blocks: Vec<SlackBlock>) -> SlackView {
    let modal = SlackModalView::new(plain(title).into(), blocks);
    SlackView::Modal(modal.with_close(plain("Close").into()))
}

pub fn notice(text: &str) -> SlackView {
    sheet("Nothing was changed", vec![kit::section(text)])
}

/// A modal, since only the person who asked sees it and Slack does not keep it.
pub fn revealed(values: &[MaskedValue]) -> SlackView {
    let mut blocks = vec![kit::section(
        "Only you see this. The audit log records that you viewed it.",
    )];
    let mut shortener = Shortener::default();
    for masked in values.iter().take(MOST_REVEALED) {
        let name = bold(format!("{}:", shortener.line(&masked.field, 200)));
        let value = shortener.lines(&masked.value, BLOCK - 200, usize::MAX);
        blocks.push(kit::rich(vec![
            paragraph(vec![name]),
            kit::preformatted(value),
        ]));
    }
    if shortener.has_cut || values.len() > MOST_REVEALED {
        let mark = "✂️ This is cut. The console and `pausegate reveal` show all of it.";
        blocks.insert(1, kit::section(mark));
    }
    sheet("Masked values", blocks)
}

fn answer_inputs(pause: &MaskedPause) -> Vec<SlackBlock> {
    let (mut blocks, mut shortener) = (Vec::new(), Shortener::default());
    let options = numbered(pause);
    let choices: Vec<_> = (options.iter().take(MOST_OPTIONS).enumerate())
        .map(|(index, it)| kit::choice(&shortener.line(it, LONGEST_OPTION), index.to_string()))
        .collect();
    if shortener.has_cut || choices.len() < options.len() {
        blocks.extend(listed(&options, FULL_OPTIONS, &mut shortener));
    }
    let label = match (choices.is_empty(), pause.reason) {
        (false, _) => "Or write your own",
        (true, Reason::ConstraintsConflict) => "Your guidance",
        (true, _) => "Your answer",
    };
    if !choices.is_empty() {
        let menu = SlackBlockStaticSelectElement::new()
            .with_action_id(OPTION.into())
            .with_options(choices);
        let input = kit::input(OPTION, "Pick an option", menu.into());
        blocks.push(input.with_optional(true).into());
    }
    let input = kit::input(ANSWER, label, kit::text_box(ANSWER).into());
    let hint = plain("It goes to the agent, and is shown on the card.");
    blocks.push(input.with_hint(hint.into()).with_optional(true).into());
    blocks
}

/// Numbered, so that two that begin alike can be told apart once they are cut.
fn numbered(pause: &MaskedPause) -> Vec<String> {
    let options = (1..).zip(&pause.options);
    options.map(|(n, text)| format!("{n}. {text}")).collect()
}

/// One item a line.
fn listed(items: &[String], most: usize, shortener: &mut Shortener) -> Vec<SlackBlock> {
    let lines: Vec<_> = items.iter().map(|item| item.replace('\n', "\\n")).collect();
    let text = shortener.lines(&lines.join("\n"), most, usize::MAX);
    in_blocks(&text, |text| paragraph(vec![words(text)]))
}

fn in_blocks(text: &str, part: impl Fn(&str) -> SlackRichTextElement) -> Vec<SlackBlock> {
    let pieces = kit::pieces(text).into_iter();
    pieces.map(|piece| kit::rich(vec![part(piece)])).collect()
}

fn details(pause: &MaskedPause, config: &Config) -> SlackView {
    let mut shortener = Shortener::default();
    let summary = shortener.lines(&pause.summary, BLOCK, usize::MAX);
    let mut blocks = vec![kit::rich(vec![paragraph(vec![bold(summary)])])];
    if let (Some(action), Some(args)) = (&pause.action, pause.args()) {
        let mut tool = vec![code(shortener.line(&action.tool, BLOCK))];
        tool.extend(pause.edit.iter().map(|_| bold(" with edited arguments")));
        blocks.push(kit::rich(vec![paragraph(tool)]));
        let layout = Layout::of(args, FULL_ARGS);
        shortener.has_cut |= layout.has_cut;
        blocks.extend(arguments::blocks(&layout));
        if let Some(edit) = &pause.edit {
            let changes = Layout::of_edit(&action.args, args, &edit.changed_secrets, FULL_EDIT);
            shortener.has_cut |= changes.has_cut;
            blocks.push(kit::rich(vec![card::edit_heading(&changes)]));
            blocks.extend(arguments::blocks(&changes));
        }
    }
    let detail = pause.detail.as_deref().unwrap_or_default();
    let detail = shortener.lines(detail, FULL_TEXT, usize::MAX);
    blocks.extend(in_blocks(&detail, |text| quote(vec![words(text)])));

    let facts = [
        ("Agent", Some(&pause.key)),
        ("Workflow", pause.workflow.as_ref()),
        ("Run", Some(&pause.run_id)),
        ("Step", pause.step.as_ref()),
        ("For", pause.requester.as_ref()),
        ("Route", pause.route.as_ref()),
    ];
    let facts = (facts.into_iter()).filter_map(|(name, value)| Some(format!("{name}: {}", value?)));
    let notes = (pause.raises.iter().map(|raise| &raise.note))
        .chain(pause.votes.iter().map(|vote| &vote.note))
        .filter_map(|note| Some(format!("Note: {}", note.as_ref()?)));
    let rest = facts.chain(numbered(pause)).chain(card::labels(pause));
    let rest: Vec<_> = rest.chain(notes).collect();
    blocks.extend(listed(&rest, FULL_TEXT, &mut shortener));

    if shortener.has_cut {
        let id = pause.id;
        let console = console_link(config, &format!("/pauses/{id}"), "the console");
        let console = console.unwrap_or_else(|| "the console".into());
        let mark = format!(
            "✂️ This is too long to show in full. Read all of it in {console}, or with `pausegate show {id}`."
        );
        blocks.insert(0, kit::section(mark));
    }
    sheet("The full request", blocks)
}

/// Plain text, for beside an input.
pub fn mistake(refusal: &Refusal) -> String {
    let detail = pausegate_wire::text::one_line(&refusal.detail);
    format!("Nothing was changed: {}.", shortened(&detail, 250))
}
