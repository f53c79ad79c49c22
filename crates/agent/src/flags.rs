//! Readers of flags.

use pausegate_wire::ReplyTo;

/// A run id, a workflow or a key. An empty one is often an unset variable, and would match all.
pub fn name(text: &str) -> Result<String, String> {
    match text {
        "" => Err("it is empty: give it a value".into()),
        "." | ".." => Err("a URL cannot carry this name".into()),
        _ => Ok(text.into()),
    }
}

/// `CHANNEL` or `CHANNEL:THREAD_TS`. The service checks both parts.
pub fn reply_to(text: &str) -> Result<ReplyTo, String> {
    let (channel, thread_ts) = text
        .split_once(':')
        .map_or((text, None), |(id, ts)| (id, Some(ts)));
    Ok(ReplyTo {
        channel: name(channel)?,
        thread_ts: thread_ts.map(str::to_owned),
    })
}

pub fn label(text: &str) -> Result<(String, String), String> {
    let pair = text.split_once('=').filter(|(name, _)| !name.is_empty());
    let (name, value) = pair.ok_or("write it like env=prod")?;
    Ok((name.into(), value.into()))
}
