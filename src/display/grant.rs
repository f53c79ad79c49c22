//! A grant's scope in words, for before it is chosen and after it is given.

use pausegate_wire::{
    json::Raw,
    text::{one_line, shortened},
    time::Span,
};

use super::MaskedPause;
use crate::{
    config::Config,
    policy::{Facts, Field, GrantRule},
};

pub const REVOKED: &str = "The grant has ended, with any other that covered the same request. A \
    repeat of it will need a person's approval.";

const LONGEST_VALUE: usize = 200;

fn facts(pause: &MaskedPause) -> Facts<'_> {
    Facts {
        key: &pause.key,
        workflow: pause.workflow.as_deref().unwrap_or(""),
        reason: pause.reason.as_str(),
        tool: pause.action.as_ref().map_or("", |action| &action.tool),
        args: pause.args().filter(|args| args.get() != "null"),
        labels: &pause.labels,
        is_gate: true,
        is_hold: false,
        converted_args: Default::default(),
        has_unread_commands: Default::default(),
    }
}

/// The rule under which an approver of this pending pause can give a grant.
pub fn offer<'c>(pause: &MaskedPause, config: &'c Config) -> Option<&'c GrantRule> {
    let rule = config
        .route(pause.route.as_deref()?)?
        .grant_at(pause.tier)?;
    let can_be_used = !is_alone_in_its_run(pause);
    rule.values(&facts(pause))
        .filter(|_| can_be_used)
        .map(|_| rule)
}

/// Given no run id, `ask` and the SDKs' gates make one up for the one request: `ask` or the start of
/// the tool's name, a dash, and 12 or 16 hex digits. No later request comes in such a run.
fn is_alone_in_its_run(pause: &MaskedPause) -> bool {
    let (Some((name, digits)), Some(action)) = (pause.run_id.rsplit_once('-'), &pause.action)
    else {
        return false;
    };
    let is_shortened =
        name.chars().count() >= 60 && action.tool.starts_with(name.trim_end_matches('…'));
    (name == "ask" || name == action.tool || is_shortened)
        && matches!(digits.len(), 12 | 16)
        && digits.bytes().all(|digit| digit.is_ascii_hexdigit())
}

/// Plain text: what choosing the offer would allow.
pub fn offered_scope(pause: &MaskedPause, rule: &GrantRule) -> String {
    let mut text = scope(pause, &rule.same, rule.uses, "will");
    if pause.quorum > 1 {
        text += &format!(
            " It starts only if all {} approvals choose it, and lasts the shortest time chosen.",
            pause.quorum
        );
    }
    text
}

/// Plain text: what the pause's grant allows.
pub fn given_scope(pause: &MaskedPause) -> String {
    let Some(grant) = &pause.grant else {
        return String::new();
    };
    let same = grant
        .same
        .iter()
        .filter_map(|name| Field::try_from(name.clone()).ok());
    let verb = if grant.ended.is_some() {
        "could"
    } else {
        "will"
    };
    scope(pause, &Vec::from_iter(same), grant.uses, verb)
}

fn scope(pause: &MaskedPause, same: &[Field], uses: u32, verb: &str) -> String {
    // As JSON, so that an agent's words stay inside their quotes.
    let shown = |value: Raw| match one_line(value.get()) {
        text if text.chars().count() > LONGEST_VALUE => {
            format!("{} [cut]", shortened(&text, LONGEST_VALUE))
        }
        text => text,
    };
    let (facts, all_args) = (facts(pause), Field::Args(Vec::new()));
    let condition = |field: &Field| {
        let value = field.value(&facts).map_or("the same".into(), shown);
        match field {
            Field::Args(path) if path.is_empty() => format!("the arguments are exactly {value}"),
            Field::Args(path) => format!("the argument {} is {value}", path.join(".")),
            Field::Label(name) => format!("the label {name} is {value}"),
            Field::Tool | Field::Workflow => format!("the {field} is {value}"),
        }
    };
    let mut text = format!(
        "Up to {uses} later request{} from the agent {} in the run {} {verb} be approved with nobody asked, \
         on the route {}, if {}.",
        if uses == 1 { "" } else { "s" },
        pause.key,
        shown(Raw::of(&pause.run_id)),
        pause.route.as_deref().unwrap_or(""),
        Vec::from_iter(same.iter().map(condition)).join(" and "),
    );
    if !same.contains(&Field::Tool) {
        text += " The tool can be any tool.";
    }
    if !same.contains(&all_args) {
        text += match same.iter().any(|field| matches!(field, Field::Args(_))) {
            true => " The other arguments can be anything.",
            false => " The arguments can be anything.",
        };
    }
    text
}

/// Such as "15 minutes" or "1 hour".
pub fn length(span: Span) -> String {
    let seconds = span.0.as_secs().max(1);
    let units = [(86_400, "day"), (3600, "hour"), (60, "minute")];
    let (size, unit) = units
        .into_iter()
        .find(|(size, _)| seconds.is_multiple_of(*size))
        .unwrap_or((1, "second"));
    format!(
        "{} {unit}{}",
        seconds / size,
        if seconds == size { "" } else { "s" }
    )
}

/// The label of the choice, with the shortest length on offer.
pub fn label(rule: &GrantRule) -> String {
    let shortest = rule.lengths().into_iter().min().unwrap_or(rule.max);
    format!("Approve, and allow the same for {}", length(shortest))
}
