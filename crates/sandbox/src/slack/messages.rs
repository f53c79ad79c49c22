//! Every message in the workspace, indexed so that tens of thousands stay quick.

use std::{
    collections::HashMap,
    fs::{self, File},
    io::{self, Write},
    path::Path,
};

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{
    blocks::{Blocks, mentions_in},
    directory::ids,
};

/// A message as it stood at one moment. A copy that is kept goes stale, and can still be clicked.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Message {
    pub channel: String,
    pub ts: String,
    pub thread_ts: Option<String>,
    /// The one person who sees an ephemeral message.
    pub only_for: Option<String>,
    /// The notification text, shown only where there are no blocks.
    pub text: String,
    pub blocks: Blocks,
    pub metadata: Value,
    /// The people whom posting it notified. An update notifies nobody.
    #[serde(default)]
    pub notified: Vec<String>,
    /// How many times it was updated.
    pub edits: u32,
    pub deleted: bool,
}

impl Message {
    /// What a reader sees.
    pub fn visible_text(&self) -> &str {
        match self.blocks.json() {
            [] => &self.text,
            _ => self.blocks.text(),
        }
    }

    pub fn contains(&self, text: &str) -> bool {
        self.visible_text().contains(text)
    }

    pub fn has_action(&self, action_id: &str) -> bool {
        self.blocks.action_ids().contains(&action_id)
    }

    /// Whether any button or menu is left.
    pub fn is_open(&self) -> bool {
        self.blocks.controls().next().is_some()
    }

    /// Who is mentioned, in the blocks or the notification text.
    pub fn mentions(&self) -> Vec<String> {
        let mut mentions = self.blocks.mentions();
        mentions.extend(mentions_in(&self.text));
        mentions
    }

    /// The pause that a card's metadata names.
    pub fn pause_id(&self) -> Option<&str> {
        self.metadata["event_payload"]["pause_id"].as_str()
    }

    /// Whether it stands in a channel for all to see, and not in a thread.
    pub fn is_post(&self) -> bool {
        self.only_for.is_none() && self.thread_ts.is_none()
    }

    pub(super) fn to_slack(&self) -> Value {
        let mut message = json!({
            "type": "message", "user": ids::BOT_USER, "bot_id": ids::BOT, "app_id": ids::APP,
            "team": ids::TEAM, "ts": self.ts, "text": self.text, "blocks": self.blocks,
        });
        // Metadata is left out: Slack is reported to strip it, so an app must not count on it.
        if let Some(thread_ts) = &self.thread_ts {
            message["thread_ts"] = json!(thread_ts);
        }
        message
    }
}

#[derive(Default)]
pub(super) struct Messages {
    /// Oldest first.
    all: Vec<Message>,
    by_ts: HashMap<String, usize>,
    by_pause: HashMap<String, Vec<usize>>,
    /// The position of each message that was saved, so that a waiter reads only what is new.
    saves: Vec<usize>,
    last_micros: i64,
    journal: Option<File>,
}

impl Messages {
    /// Loads the messages in a file, and from now on appends each save to it.
    pub fn keep_in(&mut self, path: &Path) -> io::Result<()> {
        let mut journal = File::options().create(true).append(true).open(path)?;
        let saved = fs::read(path)?;
        // A line that was cut short by a crash is skipped, and ended so that the next is whole.
        let lines = saved.split(|byte| *byte == b'\n');
        for message in lines.filter_map(|line| serde_json::from_slice(line).ok()) {
            self.save(message);
        }
        if saved.last().is_some_and(|byte| *byte != b'\n') {
            journal.write_all(b"\n")?;
        }
        self.journal = Some(journal);
        Ok(())
    }

    /// A timestamp that no other message has.
    pub fn next_ts(&mut self) -> String {
        let now = jiff::Timestamp::now().as_microsecond();
        self.last_micros = now.max(self.last_micros + 1);
        let micros = self.last_micros;
        format!("{}.{:06}", micros / 1_000_000, micros % 1_000_000)
    }

    /// Adds a message, or replaces the one with its `ts`.
    pub fn save(&mut self, message: Message) {
        if let Some(journal) = &mut self.journal
            && let Err(error) = journal.write_all(format!("{}\n", json!(message)).as_bytes())
        {
            tracing::warn!(%error, "the stand-in Slack cannot keep a message on disk");
        }
        let end = self.all.len();
        let position = *self.by_ts.entry(message.ts.clone()).or_insert(end);
        if let Some(pause_id) = message.pause_id() {
            let positions = self.by_pause.entry(pause_id.to_owned()).or_default();
            if !positions.contains(&position) {
                positions.push(position);
            }
        }
        match self.all.get_mut(position) {
            Some(old) => *old = message,
            None => self.all.push(message),
        }
        self.saves.push(position);
    }

    pub fn get(&self, ts: &str) -> Option<&Message> {
        self.at(*self.by_ts.get(ts)?)
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &Message> {
        self.all.iter().filter(|message| !message.deleted)
    }

    pub fn about(&self, pause_id: &str) -> impl DoubleEndedIterator<Item = &Message> {
        let positions = self.by_pause.get(pause_id).into_iter().flatten();
        positions.filter_map(|position| self.at(*position))
    }

    /// The messages saved since `cursor`, which is moved on.
    pub fn saved_since(&self, cursor: &mut usize) -> impl Iterator<Item = &Message> + use<'_> {
        let start = std::mem::replace(cursor, self.saves.len());
        let positions = self.saves.iter().skip(start);
        positions.filter_map(|position| self.at(*position))
    }

    fn at(&self, position: usize) -> Option<&Message> {
        self.all.get(position).filter(|message| !message.deleted)
    }
}
