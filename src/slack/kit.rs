//! Block Kit through slack-morphism, in the few shapes that we use.
//!
//! Anyone else's text goes only into `plain_text` and `rich_text`, where Slack reads no markup.
//! mrkdwn is for our own words, and is always `verbatim`.

use serde_json::{Value, json};
use slack_morphism::prelude::*;

use crate::base::text::{one_line, visible};

pub const CUT: &str = "… [cut]";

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

/// The longest start of `text` that is within `most`.
pub fn head(text: &str, most: usize) -> &str {
    let mut used = 0;
    let over = text.char_indices().find(|(_, c)| {
        used += weight(*c);
        used > most
    });
    over.and_then(|(end, _)| text.get(..end)).unwrap_or(text)
}

/// Fits other people's text, with its hidden characters spelled out, and marks what it cuts.
#[derive(Default)]
pub struct Scissors {
    pub has_cut: bool,
}

impl Scissors {
    pub fn line(&mut self, text: &str, most: usize) -> String {
        self.fit(&one_line(head(text, most + 2)), most)
    }

    pub fn lines(&mut self, text: &str, most: usize, most_lines: usize) -> String {
        let text = text.replace("\r\n", "\n");
        let text = visible(head(text.trim_end(), most + 2));
        let mut breaks = text.match_indices('\n').map(|(at, _)| at);
        match (breaks.nth(most_lines.saturating_sub(1))).and_then(|end| text.get(..end)) {
            Some(start) => self.cut(start, most),
            None => self.fit(&text, most),
        }
    }

    fn fit(&mut self, text: &str, most: usize) -> String {
        match length(text) <= most {
            true => text.into(),
            false => self.cut(text, most),
        }
    }

    fn cut(&mut self, text: &str, most: usize) -> String {
        self.has_cut = true;
        format!("{}{CUT}", head(text, most.saturating_sub(length(CUT))))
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
