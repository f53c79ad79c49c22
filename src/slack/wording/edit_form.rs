//! The inputs that edit a pause's arguments, and reading them back. Flat arguments get one input a
//! field, and each keeps its type. Any others get one box of JSON.

use std::fmt::Write;

use pausegate_wire::{
    json::{Raw, Tree},
    text::{shortened, visible},
};
use slack_morphism::prelude::*;

use super::typing::{self, EMOJI};
use crate::{
    display::{MaskedPause, layout::field_name},
    masking::MASK,
    slack::{
        controls::{ARGS, FIELD},
        kit::{self, Shortener, plain},
        payload::Inputs,
    },
};

/// What a text input holds.
const EDIT_BOX: usize = 3000;
/// More inputs than this are harder to use than one box.
const MOST_FIELDS: usize = 20;
/// Slack may take these for its own escapes.
const ENTITIES: [&str; 3] = ["&amp;", "&lt;", "&gt;"];

/// The block id of the input at fault, and what is wrong with it, in plain text.
pub type Mistake = (String, String);

/// How one field is edited, with the text that its input starts with.
enum Input {
    Text(String),
    Number(String),
    Switch(bool),
    /// For null, and for a string that would not survive the form as it is.
    Json(String),
    /// It fits no input, and stays as it is.
    Fixed,
}

impl Input {
    fn of(value: &Tree) -> Self {
        let json = Raw::of(value);
        match (value, json.get()) {
            (Tree::Text(text), _) if survives(without_last_newline(text)) => {
                Self::Text(without_last_newline(text).into())
            }
            (_, "true" | "false") => Self::Switch(json.get() == "true"),
            (Tree::Literal(_), number) if number != "null" && number.len() <= EDIT_BOX => {
                Self::Number(number.into())
            }
            _ => editable(&json).map_or(Self::Fixed, Self::Json),
        }
    }

    fn block(self, id: &str, name: &str) -> SlackBlock {
        let name = field_name(name);
        let name = shortened(&name, 100);
        let is_optional = matches!(self, Self::Text(_));
        let (text, hint) = match self {
            Self::Text(text) => (text, None),
            Self::Number(text) => (text, Some("A number.")),
            Self::Json(text) => (text, Some("As JSON: keep its quotes and escapes.")),
            Self::Switch(is_on) => {
                let choice = |value: bool| kit::choice(&value.to_string(), value.to_string());
                let menu = SlackBlockStaticSelectElement::new()
                    .with_action_id(id.into())
                    .with_options(vec![choice(true), choice(false)])
                    .with_initial_option(choice(is_on));
                return kit::input(id, &name, menu.into()).into();
            }
            Self::Fixed => {
                let remark = format!("{name} cannot be edited here, and stays as it is.");
                return kit::small(plain(remark));
            }
        };
        let element = kit::text_box(id)
            .with_multiline(text.contains('\n') || text.len() > 60)
            .opt_initial_value(Some(text).filter(|text| !text.is_empty()));
        let input = kit::input(id, &name, element.into()).with_optional(is_optional);
        input.opt_hint(hint.map(|hint| plain(hint).into())).into()
    }

    /// The new value, or `None` if it is as it was.
    fn read(&self, name: &str, before: &Tree, typed: &str) -> Result<Option<Tree>, String> {
        let typed = match self {
            Self::Text(shown) | Self::Json(shown) => typing::with_emoji(shown, typed)?,
            _ => typed.into(),
        };
        let typed = typed.as_ref();
        match self {
            Self::Fixed => Ok(None),
            Self::Switch(_) => Ok(typed.parse().ok().map(|on: bool| Raw::of(&on).tree())),
            Self::Text(shown) | Self::Number(shown) | Self::Json(shown) if shown == typed => {
                Ok(None)
            }
            Self::Json(_) => parsed(typed).map(|value| Some(value.tree())),
            Self::Number(_) => match Raw::parse(typed.trim()) {
                Ok(number)
                    if number
                        .get()
                        .starts_with(|c: char| c == '-' || c.is_ascii_digit()) =>
                {
                    Ok(Some(number.tree()))
                }
                _ => Err("This must be a number, such as 90 or 0.5.".into()),
            },
            Self::Text(shown) if typing::curls_code(name, shown, typed) => Err(
                "Your keyboard may have curled a quote or joined two dashes, which changes what a \
                 command does. Use ', \" and --."
                    .into(),
            ),
            Self::Text(shown) => {
                let had_newline = matches!(before, Tree::Text(text) if text.len() > shown.len());
                let lacks_it = had_newline && !typed.is_empty() && !typed.ends_with('\n');
                let end = if lacks_it { "\n" } else { "" };
                Ok(Some(Tree::Text(format!("{typed}{end}"))))
            }
        }
    }
}

/// A form may trim its inputs, so the newline that ends a script is kept aside.
fn without_last_newline(text: &str) -> &str {
    (text.strip_suffix('\n').filter(|rest| !rest.is_empty())).unwrap_or(text)
}

/// Whether a text input shows all of it, and gives it back unchanged.
fn survives(text: &str) -> bool {
    // Slack may give an unusual space back as a plain one.
    let is_kept = |c: char| c.is_ascii() || !c.is_whitespace();
    text.encode_utf16().count() <= EDIT_BOX
        && text.trim() == text
        && text.chars().all(is_kept)
        && visible(text) == text
        && !ENTITIES.iter().any(|entity| text.contains(entity))
}

fn parsed(typed: &str) -> Result<Raw, String> {
    let value = Raw::parse(typed).map_err(|error| {
        let hint = match typed.contains(['“', '”']) {
            true => " Your keyboard may have curled a quote: use the straight one (\").",
            false => "",
        };
        format!("This is not valid JSON: {error}.{hint}")
    })?;
    match value.nests_deeper_than(Tree::DEEPEST) {
        true => Err("This JSON nests too deeply.".into()),
        false => Ok(value),
    }
}

fn flat_fields(args: &Raw) -> Option<Vec<(String, Tree)>> {
    let Tree::Object(fields) = args.tree() else {
        return None;
    };
    let is_flat = |(_, value): &(_, Tree)| matches!(value, Tree::Text(_) | Tree::Literal(_));
    // It stands in for half a surrogate pair, which cannot be written back.
    let is_whole = !Raw::of(&fields).get().contains(char::REPLACEMENT_CHARACTER);
    ((1..=MOST_FIELDS).contains(&fields.len()) && fields.iter().all(is_flat) && is_whole)
        .then_some(fields)
}

/// `None` if nothing of the arguments can be edited in Slack.
pub fn blocks(pause: &MaskedPause) -> Option<Vec<SlackBlock>> {
    let (tool, args) = (&pause.action.as_ref()?.tool, pause.args()?);
    let tool = Shortener::default().line(tool, 100);
    let mut hint = format!("The agent runs {tool} with what you approve here.");
    if args.get().contains(MASK) {
        hint += &format!(" Leave each {MASK} where it is to keep the real value.");
    }
    if pause.quorum > 1 {
        hint += " A change voids earlier approvals.";
    }
    let mut blocks = vec![kit::small(plain(hint))];
    let Some(fields) = flat_fields(args) else {
        let text_box = kit::text_box(ARGS).with_initial_value(editable(args)?);
        blocks.push(kit::input(ARGS, "Arguments, as JSON", text_box.into()).into());
        return Some(blocks);
    };
    for (index, (name, value)) in fields.iter().enumerate() {
        blocks.push(Input::of(value).block(&format!("{FIELD}{index}"), name));
    }
    (blocks
        .iter()
        .any(|block| matches!(block, SlackBlock::Input(_))))
    .then_some(blocks)
}

/// The arguments as they were typed, masks and all. `shown` is what the form was drawn from.
pub fn read(shown: &Raw, inputs: &Inputs) -> Result<Raw, Mistake> {
    let fields = flat_fields(shown).filter(|_| !inputs.contains_key(ARGS));
    let Some(mut fields) = fields else {
        let typed = inputs.get(ARGS).map_or("", String::as_str);
        let typed = typing::with_emoji(&editable(shown).unwrap_or_default(), typed);
        return (typed.and_then(|it| parsed(&it))).map_err(|why| (ARGS.into(), why));
    };
    for (index, (name, value)) in fields.iter_mut().enumerate() {
        let id = format!("{FIELD}{index}");
        let Some(typed) = inputs.get(&id) else {
            continue;
        };
        match Input::of(value).read(name, value, typed) {
            Ok(Some(Tree::Text(text)))
                if text.contains(MASK) && *value == Tree::Text(MASK.into()) =>
            {
                let why = format!(
                    "{MASK} cannot be changed in part: leave it as it was shown, or type the \
                     real value in its place."
                );
                return Err((id, why));
            }
            Ok(Some(new)) => *value = new,
            Ok(None) => {}
            Err(why) => return Err((id, why)),
        }
    }
    Ok(Raw::of(&Tree::Object(fields)))
}

/// Where a refusal of the arguments as a whole is shown.
pub fn first_input(inputs: &Inputs) -> &str {
    let fields = || inputs.iter().filter(|(id, _)| id.starts_with(FIELD));
    let with_mask = fields().find(|(_, typed)| *typed != MASK && typed.contains(MASK));
    let first = with_mask.or(fields().next()).map(|(id, _)| id);
    first.map_or(ARGS, String::as_str)
}

/// JSON that means exactly `args`, and will after a trip through a text input. `None` if there is
/// none that fits.
pub fn editable(args: &Raw) -> Option<String> {
    if args.get().len() > EDIT_BOX * 16 {
        return None;
    }
    let compact = Raw::of(&args.tree());
    // It stands in for half a surrogate pair, which cannot be written back.
    if compact.get().contains(char::REPLACEMENT_CHARACTER) {
        return None;
    }
    [args.pretty().as_str(), compact.get()]
        .map(with_escapes)
        .into_iter()
        .find(|text| text.encode_utf16().count() <= EDIT_BOX)
}

/// Writes as `\uXXXX` what cannot be seen, and what Slack might rewrite: unusual spaces and the
/// three entities. In JSON these occur only inside strings.
fn with_escapes(json: &str) -> String {
    let mut text = String::new();
    let mut emoji = EMOJI
        .find_iter(json)
        .filter(|it| visible(it.as_str()) == it.as_str())
        .peekable();
    for (at, c) in json.char_indices() {
        emoji.next_if(|it| it.end() <= at);
        let is_safe = matches!(c, ' '..='~' | '\n')
            || emoji.peek().is_some_and(|it| it.start() <= at)
            || (!c.is_whitespace() && visible(c.encode_utf8(&mut [0; 4])).starts_with(c));
        if is_safe {
            text.push(c);
            continue;
        }
        for unit in c.encode_utf16(&mut [0; 2]) {
            let _ = write!(text, "\\u{unit:04x}");
        }
    }
    ENTITIES.iter().fold(text, |text, entity| {
        text.replace(entity, &entity.replace('&', "\\u0026"))
    })
}
