//! Looking for a text in every record of Redis, decrypted, in every file of the archive, and in Slack.

use std::{
    fs,
    path::{Path, PathBuf},
};

use pausegate::audit::gunzip;

use super::*;

/// The bytes, and all that any purpose decrypts them to, unpacked.
fn readings(app: &App, purposes: &[String], bytes: &[u8]) -> String {
    let store = app.store();
    let opened = purposes
        .iter()
        .flat_map(|it| store.keyring().decrypt(it, bytes));
    let mut all = String::new();
    for plain in opened.chain([bytes.to_vec()]) {
        all += &String::from_utf8_lossy(&plain);
        let mut rest = &plain[..];
        while let Some((text, after)) = gunzip(rest) {
            (all, rest) = (all + &text, after);
        }
    }
    all
}

fn leaves(value: redis::Value, into: &mut Vec<Vec<u8>>) {
    match value {
        redis::Value::BulkString(bytes) => into.push(bytes),
        redis::Value::Array(items) => items.into_iter().for_each(|item| leaves(item, into)),
        _ => {}
    }
}

pub fn files_under(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).into_iter().flatten();
    let paths = entries.map(|entry| entry.unwrap().path());
    let within = |path: PathBuf| match path.is_dir() {
        true => files_under(&path),
        false => vec![path],
    };
    paths.flat_map(within).collect()
}

/// The Redis keys, files and Slack messages that have this text, each by its kind.
pub async fn places_of(app: &App, text: &str) -> Vec<String> {
    let mut places = Vec::new();
    for key in redis::<Vec<String>>(app, &["KEYS", "*"]).await {
        let read: &[&str] = match &*redis::<String>(app, &["TYPE", &key]).await {
            "string" => &["GET", &key],
            "hash" => &["HGETALL", &key],
            "list" => &["LRANGE", &key, "0", "-1"],
            "zset" => &["ZRANGE", &key, "0", "-1"],
            "stream" => &["XRANGE", &key, "-", "+"],
            _ => &["SMEMBERS", &key],
        };
        let (name, mut values) = (key.replace("{pausegate}:", ""), Vec::new());
        leaves(redis(app, read).await, &mut values);
        let mut field = String::new();
        for value in values {
            let purposes = ["audit entry", "audit page", "audit lines"].map(String::from);
            let mut purposes = purposes.to_vec();
            purposes.extend(["request", "checkpoint", &field].map(|it| format!("{name}/{it}")));
            purposes.push(name.clone());
            if readings(app, &purposes, &value).contains(text) {
                places.push(name.split(':').next().unwrap().to_owned());
            }
            field = String::from_utf8_lossy(&value).into();
        }
    }
    for file in files_under(&app.dir().join("archive")) {
        if readings(app, &[], &fs::read(&file).unwrap_or_default()).contains(text) {
            let is_text = file.to_string_lossy().contains("/text/");
            places.push(if is_text { "text file" } else { "chain file" }.into());
        }
    }
    let in_slack = app.slack.messages(|it| format!("{it:?}").contains(text));
    places.extend(in_slack.iter().map(|_| "Slack".into()));
    places.sort();
    places.dedup();
    places
}
