//! Conversations with the stand-in Slack.

mod cards;
mod clicks;
mod commands;
mod deciders;
mod doctor;
mod edits;
mod grid;
mod home;
mod limits;
mod lookups;
mod masks;
mod menu;
mod notify;
mod proxy;
mod queue;
mod reasons;
mod replanning;
mod reply_to;
mod reposts;
mod requesters;
mod setup;
mod signing;
mod socket;
mod tiers;
mod whole;

use crate::harness::*;

const POST: &str = "chat.postMessage";

/// A config with one route, in `APPROVALS`, that has these further keys.
fn route(keys: &str) -> Setup {
    App::setup().routes(&route_toml(keys))
}

fn route_toml(keys: &str) -> String {
    format!("[[routes]]\nname = 'default'\nchannel = 'C0APPROVALS'\n{keys}")
}

async fn run(folder: &std::path::Path, line: &str) -> Output {
    let mut command = pausegate(&line.split(' ').collect::<Vec<_>>());
    Process::spawn(command.current_dir(folder)).finish().await
}

/// Starts `pausegate doctor` on the first replica's config.
fn spawn_doctor(app: &App, flags: &[&str]) -> Process {
    let args = [&["doctor", "--config", "pausegate-0.toml"], flags].concat();
    Process::spawn(&mut app.cli_command(keys::OPERATOR, &args))
}

async fn doctor(app: &App) -> Output {
    spawn_doctor(app, &[]).finish().await
}

/// Creates a pause, and gives its id and its card.
async fn ask(app: &App, request: Value) -> (String, Message) {
    let id = app.create(request).await;
    let card = app.card(&id).await;
    (id, card)
}

fn refund(args: Value) -> Value {
    json!({"summary": "Refund order 7", "action": {"tool": "refund", "args": args}, "editable": true})
}

#[track_caller]
fn assert_says(text: &str, phrases: &[&str]) {
    for phrase in phrases {
        assert!(text.contains(phrase), "no {phrase:?} in:\n{text}");
    }
}

/// Checks this person's next private message.
async fn told(app: &App, user: &str, phrases: &[&str]) {
    assert_says(app.ephemeral(user).await.visible_text(), phrases);
}

async fn card_saying(app: &App, id: &str, phrase: &str) -> Message {
    let card = app.slack.wait_card(id, |card| card.contains(phrase));
    card.await.unwrap()
}

/// Waits for a direct message to this person.
async fn direct(app: &App, user: &str, wanted: impl Fn(&Message) -> bool) -> Message {
    let channel = format!("D{user}");
    let found = app
        .slack
        .wait_message(|it| it.channel == channel && wanted(it));
    found.await.unwrap()
}

fn all_direct(app: &App) -> Vec<Message> {
    app.slack.messages(|it| it.channel.starts_with('D'))
}

/// Waits until the queue has nothing that is due or running, so that what was not sent never is.
async fn settled(app: &App) {
    let script = "local jobs = redis.call('ZCARD', ARGV[1] .. 'queue:running')
        for _, lane in ipairs(redis.call('ZRANGE', ARGV[1] .. 'queue:turns', 0, -1)) do
          jobs = jobs + redis.call('ZCARD', ARGV[1] .. 'queue:ready:' .. lane)
        end
        return jobs";
    let client = redis::Client::open(app.redis().url()).unwrap();
    let mut redis = client.get_multiplexed_async_connection().await.unwrap();
    eventually("an empty queue", async || {
        let mut count = redis::cmd("EVAL");
        let jobs: u64 = count
            .arg((script, 0, "{pausegate}:"))
            .query_async(&mut redis)
            .await
            .unwrap();
        (jobs == 0).then_some(())
    })
    .await
}

async fn assert_pending(app: &App, id: &str) {
    assert_eq!(app.pause(id).await["status"], "pending");
}

/// Waits for an audit entry, and gives the latest of its kind.
async fn audited(app: &App, id: &str, event: &str) -> Value {
    let look = async || (app.audit(id).await.into_iter()).rfind(|entry| entry["event"] == event);
    eventually(event, look).await
}

/// Waits until `/readyz` says that a part is well, or not, and gives what it says of it.
async fn component(app: &App, part: &str, ok: bool, phrase: &str) {
    app.wait_component(part, ok, phrase).await
}

async fn wait_card_state(app: &App, id: &str, state: &str) -> Value {
    let look = async || Some(app.pause(id).await["card"].take()).filter(|it| it["state"] == state);
    eventually(state, look).await
}
