//! What each Web API method does, once the caller is known.

use std::time::{Duration, Instant};

use serde_json::{Value, json};

use super::{
    blocks::Blocks,
    directory::Channel,
    errors::{MethodResult, Refusal, required},
    limits::{check_message_blocks, length},
    messages::Message,
    workspace::{ResponseUrl, Workspace},
};

/// Slack documents no threshold for `msg_blocks_too_long`; these are the lowest reported.
const LONGEST_BLOCKS_JSON: usize = 13_200;
const LONGEST_BLOCKS_TEXT: usize = 11_300;
const LONGEST_UPDATE_TEXT: usize = 4000;
const LONGEST_POST_TEXT: usize = 40_000;
/// Slack lets a short burst through before it throttles a channel.
const POST_BURST: u32 = 2;
const RESPONSE_URL_USES: u32 = 5;
const RESPONSE_URL_LIFETIME: Duration = Duration::from_secs(30 * 60);

impl Workspace {
    pub fn call(&mut self, method: &str, args: &Value) -> MethodResult {
        if method.starts_with("chat.") {
            self.need_scope("chat:write")?;
        }
        match method {
            "chat.postMessage" => self.post_message(args),
            "chat.update" => self.update_message(args),
            "chat.postEphemeral" => self.post_ephemeral(args),
            "views.open" => self.open_view(args),
            "views.push" => self.push_view(args),
            "views.update" => self.update_view(args),
            "views.publish" => self.publish_view(args),
            _ => self.look_up(method, args),
        }
    }

    fn post_message(&mut self, args: &Value) -> MethodResult {
        let channel = self.writable_channel(args)?;
        let mut message = self.compose(&channel.id, args)?;
        self.pace(&channel.id)?;
        message.ts = self.messages.next_ts();
        message.notified = self.directory.notified_by(&channel, &message.mentions());
        let answer =
            json!({"channel": channel.id, "ts": message.ts, "message": message.to_slack()});
        self.messages.save(message);
        Ok(answer)
    }

    fn post_ephemeral(&mut self, args: &Value) -> MethodResult {
        let channel = self.writable_channel(args)?;
        let user = required(args, "user")?.to_owned();
        if !self.directory.users.contains_key(&user) || channel.absent.contains(&user) {
            return Err("user_not_in_channel".into());
        }
        self.reply(&channel.id, Some(user), args)
    }

    fn update_message(&mut self, args: &Value) -> MethodResult {
        let channel = self.visible_channel(args)?;
        if args["channel"] != channel.id {
            return Err("channel_not_found".into());
        }
        if channel.archived {
            return Err("is_inactive".into());
        }
        let ts = required(args, "ts")?;
        let is_here = |old: &&Message| old.channel == channel.id && old.only_for.is_none();
        let old = self.messages.get(ts).filter(is_here);
        let old = old.ok_or("message_not_found")?.clone();
        let new = self.compose(&channel.id, args)?;
        if length(&new.text) > LONGEST_UPDATE_TEXT {
            return Err("msg_too_long".into());
        }
        if old.blocks.has_type("rich_text") && !new.blocks.has_type("rich_text") {
            let detail = "a message with a rich_text block must keep one";
            return Err(Refusal::new("block_mismatch", detail));
        }
        let new = revised(old, new);
        let answer =
            json!({"channel": channel.id, "ts": ts, "text": new.text, "message": new.to_slack()});
        self.messages.save(new);
        Ok(answer)
    }

    /// A POST to a `response_url`.
    pub fn respond(&mut self, id: &str, args: &Value) -> MethodResult {
        let url = self.response_urls.get_mut(id).ok_or("invalid_url")?;
        url.uses += 1;
        if url.uses > RESPONSE_URL_USES {
            return Err("used_url".into());
        }
        if url.issued.elapsed() > RESPONSE_URL_LIFETIME {
            return Err("expired_url".into());
        }
        let ResponseUrl {
            user,
            channel,
            source_ts,
            ..
        } = url.clone();
        let source = source_ts.and_then(|ts| self.messages.get(&ts).cloned());
        match source {
            Some(source) if args["delete_original"] == true => self.messages.save(Message {
                deleted: true,
                ..source
            }),
            // As in Slack, an answer to a click overwrites the message unless it says not to.
            Some(source) if args["replace_original"] != false => {
                let new = self.compose(&channel, args)?;
                self.messages.save(revised(source, new));
            }
            _ => return self.answer_person(&channel, &user, args),
        }
        Ok(json!({}))
    }

    /// Posts the answer to a command or click, privately unless it says `in_channel`.
    pub fn answer_person(&mut self, channel: &str, user: &str, args: &Value) -> MethodResult {
        let only_for = (args["response_type"] != "in_channel").then(|| user.to_owned());
        self.reply(channel, only_for, args)
    }

    fn reply(&mut self, channel: &str, only_for: Option<String>, args: &Value) -> MethodResult {
        let mut message = self.compose(channel, args)?;
        message.only_for = only_for;
        message.ts = self.messages.next_ts();
        let answer = json!({"message_ts": message.ts});
        self.messages.save(message);
        Ok(answer)
    }

    /// Checks the content of a message. The result has no `ts` yet.
    fn compose(&self, channel: &str, args: &Value) -> Result<Message, Refusal> {
        let blocks = checked_blocks(&args["blocks"])?;
        if let Some((index, kind)) = blocks.find_type(&self.settings.refused_blocks) {
            let detail = format!("unsupported type: {kind} [json-pointer:/blocks/{index}]");
            return Err(Refusal::new("invalid_blocks", detail));
        }
        let text = args["text"].as_str().unwrap_or_default();
        if text.is_empty() && blocks.json().is_empty() {
            return Err("no_text".into());
        }
        let metadata = &args["metadata"];
        let well_formed =
            metadata["event_type"].is_string() && metadata["event_payload"].is_object();
        if !metadata.is_null() && !well_formed {
            return Err("invalid_metadata_format".into());
        }
        // Slack puts a reply in the channel when it does not know the thread.
        let parent = args["thread_ts"].as_str();
        let parent = parent.and_then(|ts| self.messages.get(ts));
        Ok(Message {
            channel: channel.to_owned(),
            thread_ts: parent
                .filter(|parent| parent.channel == channel)
                .map(|parent| parent.thread_ts.as_ref().unwrap_or(&parent.ts).clone()),
            text: text.chars().take(LONGEST_POST_TEXT).collect(),
            blocks,
            metadata: metadata.clone(),
            ..Message::default()
        })
    }

    fn pace(&mut self, channel: &str) -> Result<(), Refusal> {
        let Some(interval) = self.settings.post_interval else {
            return Ok(());
        };
        let now = Instant::now();
        let burst_allowed_at = self
            .burst_allowed_at
            .entry(channel.to_owned())
            .or_insert(now);
        let owed = burst_allowed_at.saturating_duration_since(now);
        let wait = owed.saturating_sub(interval * (POST_BURST - 1));
        if !wait.is_zero() {
            return Err(Refusal::rate_limited(wait.as_secs() + 1));
        }
        *burst_allowed_at = now + owed + interval;
        Ok(())
    }

    fn writable_channel(&mut self, args: &Value) -> Result<Channel, Refusal> {
        match self.visible_channel(args)? {
            channel if channel.archived => Err("is_archived".into()),
            channel if !channel.bot_is_member => Err("not_in_channel".into()),
            channel => Ok(channel),
        }
    }
}

fn checked_blocks(sent: &Value) -> Result<Blocks, Refusal> {
    match sent {
        Value::Null => return Ok(Blocks::default()),
        Value::Array(_) => {}
        _ => return Err("invalid_blocks_format".into()),
    }
    check_message_blocks(sent).map_err(|detail| Refusal::new("invalid_blocks", detail))?;
    let blocks = Blocks::from_json(sent);
    let (as_json, as_text) = (length(&sent.to_string()), length(blocks.text()));
    if as_json > LONGEST_BLOCKS_JSON || as_text > LONGEST_BLOCKS_TEXT {
        let detail = format!("{as_json} characters of JSON, {as_text} of text");
        return Err(Refusal::new("msg_blocks_too_long", detail));
    }
    Ok(blocks)
}

fn revised(old: Message, new: Message) -> Message {
    Message {
        text: new.text,
        blocks: new.blocks,
        metadata: match new.metadata {
            Value::Null => old.metadata,
            metadata => metadata,
        },
        edits: old.edits + 1,
        ..old
    }
}
