//! Block Kit through slack-morphism, in the few shapes that we use.
//!
//! Anyone else's text goes only into `plain_text` and `rich_text`, where Slack reads no markup.
//! mrkdwn is for our own words, and is always `verbatim`.

use pausegate_wire::{
    json::Raw,
    text::{is_ignorable, readable, readable_line},
};
use serde::Serialize;
use serde_json::{Value, json};
use slack_morphism::prelude::*;

pub const CUT: &str = "… [cut] …";
/// How much text we put in one block.
pub const BLOCK: usize = 2900;
/// That much text with its JSON around it.
const BLOCK_JSON: usize = 4000;

/// A message, without its address.
pub struct Post {
    /// mrkdwn. With blocks, it is only the notification.
    pub text: String,
    pub blocks: Vec<SlackBlock>,
}

impl Post {
    pub fn text(text: String) -> Self {
        let blocks = Vec::new();
        Self { text, blocks }
    }

    /// The body of a call: the fields of `address`, the content, and no links or names guessed.
    pub fn with(&self, address: Value) -> Value {
        let mut body = json!({
            "text": self.text, "parse": "none", "link_names": false,
            "unfurl_links": false, "unfurl_media": false,
        });
        if !self.blocks.is_empty() {
            body["blocks"] = json!(self.blocks);
        }
        for (name, value) in address.as_object().into_iter().flatten() {
            body[name] = value.clone();
        }
        body
    }
}

/// What a character takes of a limit, on the strictest reading: UTF-16 units, as JSON.
fn weight(c: char) -> usize {
    c.len_utf16() + usize::from(matches!(c, '"' | '\\' | '\n' | '\t'))
}

pub fn length(text: &str) -> usize {
    text.chars().map(weight).sum()
}

/// What blocks take of a message's limit.
pub fn json_length(blocks: &impl Serialize) -> usize {
    Raw::of(blocks).get().encode_utf16().count()
}

/// The longest start of `text` that is within `most`.
pub fn head(text: &str, most: usize) -> &str {
    let mut used = 0;
    let over = text.char_indices().find(|(_, c)| {
        used += weight(*c);
        used > most
    });
    over.and_then(|(end, _)| text.get(..end)).unwrap_or(text)
}

/// The longest end of `text` that is within `most`.
fn tail(text: &str, most: usize) -> &str {
    let mut used = 0;
    let over = text.char_indices().rfind(|(_, c)| {
        used += weight(*c);
        used > most
    });
    over.map_or(text, |(at, c)| &text[at + c.len_utf8()..])
}

/// Splits long text into pieces that each fit in a block, between lines or words if it can.
pub fn pieces(mut text: &str) -> Vec<&str> {
    let mut pieces = Vec::new();
    while !text.is_empty() {
        let most = head(text, BLOCK);
        let last = |sign: char| most.rfind(sign).filter(|end| *end > most.len() / 2);
        let end = (last('\n').or_else(|| last(' '))).filter(|_| most.len() < text.len());
        let (start, rest) = text.split_at(end.unwrap_or(most.len()));
        pieces.push(start);
        let rest = rest.trim_start_matches(is_ignorable);
        text = rest.strip_prefix('\n').unwrap_or(rest);
    }
    pieces
}

/// Makes other people's text [`readable`] and fits it. What is too long keeps its start and its
/// end, with a mark between them.
#[derive(Default)]
pub struct Shortener {
    pub has_cut: bool,
    /// In characters.
    pub left_out: usize,
}

impl Shortener {
    pub fn line(&mut self, text: &str, most: usize) -> String {
        self.fit(readable_line(text), most, usize::MAX)
    }

    pub fn lines(&mut self, text: &str, most: usize, most_lines: usize) -> String {
        let text = readable(text.replace("\r\n", "\n").trim_end());
        self.fit(text, most, most_lines)
    }

    fn fit(&mut self, text: String, most: usize, most_lines: usize) -> String {
        if length(&text) <= most && text.lines().count() <= most_lines {
            return text;
        }
        self.has_cut = true;
        let (room, end_lines) = (most.saturating_sub(length(CUT)), most_lines.div_ceil(3));
        let start = head(&text, room - room / 3)
            .trim_end_matches(is_ignorable)
            .split('\n');
        let start: Vec<_> = start.take(most_lines - end_lines).collect();
        let end = tail(&text, room / 3).trim_start_matches(is_ignorable);
        let mut end: Vec<_> = end.rsplit('\n').take(end_lines).collect();
        end.reverse();
        let (start, end) = (start.join("\n"), end.join("\n"));
        let kept = start.chars().count() + end.chars().count();
        self.left_out += text.chars().count().saturating_sub(kept).max(1);
        format!("{start}{CUT}{end}")
    }
}

pub fn escaped(text: &str) -> String {
    (text.replace('&', "&amp;").replace('<', "&lt;")).replace('>', "&gt;")
}

/// Slack refuses empty text.
fn filled(text: impl Into<String>) -> String {
    Some(text.into())
        .filter(|text| !text.is_empty())
        .unwrap_or_else(|| " ".into())
}

pub fn plain(text: impl Into<String>) -> SlackBlockPlainText {
    SlackBlockPlainText::new(filled(text)).with_emoji(false)
}

pub fn mrkdwn(text: impl Into<String>) -> SlackBlockMarkDownText {
    SlackBlockMarkDownText::new(filled(text)).with_verbatim(true)
}

/// Our own mrkdwn, never folded.
pub fn section(text: impl Into<String>) -> SlackBlock {
    let section = SlackSectionBlock::new().with_text(mrkdwn(text).into());
    section.with_expand(true).into()
}

pub fn small(text: impl Into<SlackContextBlockElement>) -> SlackBlock {
    SlackContextBlock::new(vec![text.into()]).into()
}

pub fn rich(parts: Vec<SlackRichTextElement>) -> SlackBlock {
    SlackRichTextBlock::new(parts).into()
}

/// The parts in as many blocks as they need.
pub fn rich_blocks(parts: Vec<SlackRichTextElement>) -> Vec<SlackBlock> {
    let (mut blocks, mut packed, mut used) = (Vec::new(), Vec::new(), 0);
    for part in parts {
        let size = json_length(&part);
        if used + size > BLOCK_JSON && !packed.is_empty() {
            blocks.push(rich(std::mem::take(&mut packed)));
            used = 0;
        }
        used += size;
        packed.push(part);
    }
    blocks.extend((!packed.is_empty()).then(|| rich(packed)));
    blocks
}

pub fn words(text: impl Into<String>) -> SlackRichTextInlineElement {
    SlackRichTextText::new(filled(text)).into()
}

pub fn bold(text: impl Into<String>) -> SlackRichTextInlineElement {
    let style = SlackRichTextStyle::new().with_bold(true);
    SlackRichTextText::new(filled(text))
        .with_style(style)
        .into()
}

pub fn code(text: impl Into<String>) -> SlackRichTextInlineElement {
    let style = SlackRichTextStyle::new().with_code(true);
    SlackRichTextText::new(filled(text))
        .with_style(style)
        .into()
}

pub fn person(user: &str) -> SlackRichTextInlineElement {
    SlackRichTextUser::new(user.into()).into()
}

pub fn paragraph(spans: Vec<SlackRichTextInlineElement>) -> SlackRichTextElement {
    SlackRichTextSection::new(spans).into()
}

pub fn quote(spans: Vec<SlackRichTextInlineElement>) -> SlackRichTextElement {
    SlackRichTextQuote::new(spans).into()
}

pub fn preformatted(text: impl Into<String>) -> SlackRichTextElement {
    SlackRichTextPreformatted::new(vec![words(text)]).into()
}

pub fn button(action_id: &str, label: &str) -> SlackBlockButtonElement {
    SlackBlockButtonElement::new(plain(label).into()).with_action_id(action_id.into())
}

pub fn choice(label: &str, value: String) -> SlackBlockChoiceItem<SlackBlockPlainTextOnly> {
    SlackBlockChoiceItem::new(plain(label).into(), value)
}

pub fn text_box(name: &str) -> SlackBlockPlainTextInputElement {
    SlackBlockPlainTextInputElement::new()
        .with_action_id(name.into())
        .with_multiline(true)
}

pub fn input(name: &str, label: &str, element: SlackInputBlockElement) -> SlackInputBlock {
    SlackInputBlock::new(plain(label).into(), element).with_block_id(name.into())
}
