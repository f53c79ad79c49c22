//! What is said about grants.

use pausegate_wire::json::Raw;
use slack_morphism::prelude::*;

use super::{asked::Named, console_link, mentions, moment, who};
use crate::{
    config::Config,
    display::{MaskedPause, grant},
    pause::{Grant, Lapse},
    policy::Approver,
    slack::{
        controls::{Control, LENGTH, Shown},
        kit::{self, Post, paragraph, words},
    },
};

pub const TOO_LONG: &str = "This request is too long to show in full here, so it cannot be given a \
    grant in Slack. Approve it without one, or use the console.";
pub const NOT_OFFERED: &str =
    "This request can no longer be given a grant. Approve it without one.";
const MOST_LISTED: usize = 12;

/// It opens the form, so that nobody gives a grant without having been shown its scope.
pub fn button(pause: &MaskedPause, config: &Config) -> Option<SlackBlockButtonElement> {
    let label = grant::label(pause, grant::offer(pause, config)?);
    Some(kit::button(&Control::Grant.name(), &label).with_value(pause.id.to_string()))
}

/// The scope, and the choice of a length.
pub fn inputs(pause: &MaskedPause, config: &Config) -> Option<Vec<SlackBlock>> {
    let rule = grant::offer(pause, config)?;
    let lengths = rule.lengths().into_iter();
    let choices: Vec<_> = lengths
        .map(|length| kit::choice(&grant::length(length), Raw::of(&length).get().into()))
        .collect();
    let menu = SlackBlockStaticSelectElement::new()
        .with_action_id(LENGTH.into())
        .opt_initial_option(choices.first().cloned())
        .with_options(choices);
    let hint = kit::plain("Any approver can revoke it sooner, in the card's thread.");
    Some(vec![
        kit::section("*What you also allow*"),
        kit::rich(vec![paragraph(vec![words(grant::offered_scope(
            pause, rule,
        ))])]),
        kit::input(LENGTH, &grant::length_label(pause, rule), menu.into())
            .with_hint(hint.into())
            .into(),
    ])
}

/// A line for the card of a pause that has ended.
pub fn on_card(pause: &MaskedPause) -> Option<String> {
    let chose = pause
        .votes
        .iter()
        .filter(|vote| vote.grant.is_some())
        .count();
    Some(match pause.grant.as_ref().map(|grant| (grant, &grant.ended)) {
        Some((given, None)) if given.same.iter().any(|it| it == "effects") => format!(
            "🔁 Its grant also allows {}, until {} at the latest.",
            grant::given_subject(pause),
            moment(given.expires_at)
        ),
        Some((grant, None)) => format!(
            "🔁 Repeats of this action are allowed too, until {} at the latest.",
            moment(grant.expires_at)
        ),
        Some((_, Some(end))) => format!("⏹️ Its grant has ended, since {}.", end.why.words()),
        None if !pause.proceed || chose == 0 => return None,
        None if chose == pause.votes.len() => "There is no grant, since the route changed.".into(),
        None => "There is no grant, since not every approver chose one under the route's present rules.".into(),
    })
}

fn headline(pause: &MaskedPause, grant: &Grant) -> String {
    let givers: Vec<_> = grant
        .approvers
        .iter()
        .cloned()
        .map(Approver::User)
        .collect();
    let state = match &grant.ended {
        None => format!(
            "🔁 *{} allowed {}* until {}.",
            mentions(&givers),
            grant::given_subject(pause),
            moment(grant.expires_at)
        ),
        Some(end) if end.why == Lapse::Revoked => format!(
            "⏹️ *The grant was revoked* by {} · {}.",
            who(&end.by),
            moment(end.at)
        ),
        Some(end) => format!(
            "⏹️ *The grant has ended*, since {} · {}.",
            end.why.words(),
            moment(end.at)
        ),
    };
    format!(
        "{state}\nUsed {} of {}.",
        grant.used,
        super::counted(grant.uses as usize, "time")
    )
}

fn blocks(pause: &MaskedPause, named: &Named) -> Vec<SlackBlock> {
    let Some(given) = &pause.grant else {
        return Vec::new();
    };
    let mut blocks = vec![
        kit::section(named.in_text(headline(pause, given))),
        kit::rich(vec![paragraph(vec![words(grant::given_scope(pause))])]),
    ];
    if given.ended.is_none() {
        let revoke = kit::button(&Control::Revoke.name(), "Revoke")
            .with_value(pause.id.to_string())
            .with_style(SlackBlockButtonStyle::Danger);
        let row = SlackActionsBlock::new(vec![revoke.into()]);
        blocks.push(
            row.with_block_id(Shown::of(pause).to_string().into())
                .into(),
        );
    }
    blocks
}

/// The message in the card's thread.
pub fn status(pause: &MaskedPause, named: &Named) -> Post {
    let text = pause
        .grant
        .as_ref()
        .map(|given| headline(pause, given))
        .unwrap_or_default();
    Post {
        text: named.in_text(text),
        blocks: blocks(pause, named),
    }
}

pub fn list(pauses: &[MaskedPause], config: &Config) -> Post {
    if pauses.is_empty() {
        return Post::text("No grant that you can revoke is in force.".into());
    }
    let text = format!("*{} in force*", super::counted(pauses.len(), "grant"));
    let mut all = vec![kit::section(&text)];
    all.extend(
        pauses
            .iter()
            .take(MOST_LISTED)
            .flat_map(|pause| blocks(pause, &Named::default())),
    );
    if pauses.len() > MOST_LISTED {
        let console =
            console_link(config, "", "the console").unwrap_or_else(|| "the console".into());
        all.push(kit::section(format!(
            "These are the newest {MOST_LISTED}. The rest are in {console}."
        )));
    }
    Post { text, blocks: all }
}
