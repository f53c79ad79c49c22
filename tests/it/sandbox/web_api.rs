use std::time::Duration;

use pausegate_sandbox::slack::{check_message_blocks, check_view};
use reqwest::Method;
use slack_morphism::prelude::*;

use super::*;

const POST: &str = "chat.postMessage";

fn hello(channel: &str) -> Value {
    json!({"channel": channel, "text": "hello"})
}

#[test]
fn each_block_limit_is_met_exactly() {
    fn button(label: usize, value: usize) -> Value {
        json!({"type": "button", "text": plain(&"x".repeat(label)), "value": "v".repeat(value)})
    }
    fn one(kind: &str, key: &str, value: Value) -> Value {
        json!([{"type": kind, key: value}])
    }
    type Build = fn(usize) -> Value;
    let limits: [(usize, Build); 11] = [
        (50, |n| json!(vec![json!({"type": "divider"}); n])),
        (3000, |n| json!([section(&"x".repeat(n))])),
        (1500, |n| json!([section(&"🚀".repeat(n))])),
        (150, |n| one("header", "text", plain(&"x".repeat(n)))),
        (10, |n| one("section", "fields", json!(vec![plain("x"); n]))),
        (2000, |n| {
            one("section", "fields", json!([plain(&"x".repeat(n))]))
        }),
        (10, |n| {
            one("context", "elements", json!(vec![plain("x"); n]))
        }),
        (25, |n| {
            one("actions", "elements", json!(vec![button(1, 1); n]))
        }),
        (75, |n| one("actions", "elements", json!([button(n, 1)]))),
        (2000, |n| one("actions", "elements", json!([button(1, n)]))),
        (255, |n| one("divider", "block_id", json!("b".repeat(n)))),
    ];
    for (limit, build) in limits {
        assert_eq!(check_message_blocks(&build(limit)), Ok(()));
        let refusal = check_message_blocks(&build(limit + 1)).unwrap_err();
        assert!(refusal.contains("over"), "{refusal}");
    }
}

#[test]
fn malformed_blocks_and_views_are_refused() {
    let twice = buttons()["elements"][0].clone();
    for blocks in [
        json!([section("")]),
        json!([{"type": "carousel"}]),
        json!([{"type": "header", "text": {"type": "mrkdwn", "text": "x"}}]),
        json!([{"type": "rich_text", "elements": []}]),
        json!([{"type": "actions", "elements": [twice, twice]}]),
        json!([buttons(), buttons()]),
        json!([7]),
    ] {
        assert!(check_message_blocks(&blocks).is_err(), "{blocks}");
    }
    assert_eq!(check_view(&note_modal()), Ok(()));
    for (key, value) in [
        ("title", plain(&"x".repeat(25))),
        ("submit", Value::Null),
        ("private_metadata", json!("x".repeat(3001))),
        ("blocks", json!(vec![json!({"type": "divider"}); 101])),
    ] {
        let mut view = note_modal();
        view[key] = value;
        assert!(check_view(&view).unwrap_err().starts_with(key));
    }
}

/// Sends the arguments as a form, which every method takes.
async fn reply(bot: &Bot, method: &str, args: Value) -> Value {
    let as_text = |value: &Value| {
        value
            .as_str()
            .map_or_else(|| value.to_string(), str::to_owned)
    };
    let fields = args.as_object().unwrap().iter();
    let form: Vec<_> = fields.map(|(name, value)| (name, as_text(value))).collect();
    let client = Client::new(vec![format!("{}/", bot.slack.api_url())]);
    let client = client.bearer(&bot.slack.credentials().bot_token);
    let reply = Reply::to(client.request(Method::POST, method).form(&form))
        .await
        .expect(200);
    assert_eq!(reply["ok"], true, "{reply}");
    reply
}

#[tokio::test]
async fn slack_morphism_reads_every_reply() {
    let bot = Bot::start().await;
    macro_rules! call {
        ($method:literal as $reply:ty, $($args:tt)+) => {
            serde_json::from_value::<$reply>(reply(&bot, $method, json!($($args)+)).await).unwrap()
        };
    }

    assert_eq!(
        call!("auth.test" as SlackApiAuthTestResponse, {}).team_id.0,
        TEAM
    );
    let posted = call!("chat.postMessage" as SlackApiChatPostMessageResponse, {"channel": APPROVALS, "blocks": [buttons()]});
    let updated = call!("chat.update" as SlackApiChatUpdateResponse, {"channel": APPROVALS, "ts": posted.ts, "text": "done"});
    assert_eq!(updated.message.content.blocks, Some(Vec::new()));
    call!("chat.postEphemeral" as SlackApiChatPostEphemeralResponse, {"channel": APPROVALS, "user": BOB, "text": "psst"});
    assert!(
        bot.slack
            .next_ephemeral(BOB)
            .await
            .unwrap()
            .contains("psst")
    );

    let trigger = bot.slack.person(ALICE).trigger();
    let modal = call!("views.open" as SlackApiViewsOpenResponse, {"trigger_id": trigger, "view": note_modal()}).view;
    call!("views.update" as SlackApiViewsUpdateResponse, {"view_id": modal.state_params.id, "view": note_modal()});
    call!("views.publish" as SlackApiViewsPublishResponse, {"user_id": ALICE, "view": {"type": "home", "blocks": [section("hi")]}});
    assert!(bot.slack.home(ALICE).unwrap().contains("hi"));

    let group = call!("usergroups.users.list" as SlackApiUserGroupsUsersListResponse, {"usergroup": FINANCE_GROUP});
    assert_eq!(json!(group.users), json!([ALICE, BOB]));
    bot.slack.edit_user(BOB, |bob| bob.deactivated = true);
    assert_eq!(
        call!("users.info" as SlackApiUsersInfoResponse, {"user": BOB})
            .user
            .deleted,
        Some(true)
    );
    let oscar = call!("users.lookupByEmail" as SlackApiUsersLookupByEmailResponse, {"email": "Oscar@example.com"}).user;
    assert_eq!(oscar.team_id.unwrap().0, OTHER_TEAM);
    let channel =
        call!("conversations.info" as SlackApiConversationsInfoResponse, {"channel": LEADS})
            .channel;
    assert_eq!(channel.flags.is_member, Some(true));
}

#[tokio::test]
async fn tokens_and_scopes_are_checked() {
    let bot = Bot::start().await;
    let anonymous = Client::new(vec![format!("{}/", bot.slack.api_url())]);
    let app_token = bot.slack.credentials().app_token(0);
    for (client, error) in [
        (anonymous.clone(), "not_authed"),
        (anonymous.bearer("xoxb-guess"), "invalid_auth"),
        (anonymous.bearer(&app_token), "not_allowed_token_type"),
    ] {
        assert_eq!(outcome(client.get("auth.test").await), error);
    }
    let guess = anonymous.bearer("xapp-guess");
    let opened = guess.post("apps.connections.open", json!({})).await;
    assert_eq!(outcome(opened), "invalid_auth");

    bot.slack
        .configure(|it| it.scopes = vec!["users:read".into()]);
    let reply = bot.client.get("users.info?user=U01ALICE").await;
    assert_eq!(reply.header("x-oauth-scopes"), "users:read");
    assert_eq!(reply.json["user"]["id"], ALICE);
    assert!(reply.json["user"]["profile"]["email"].is_null());
    assert_eq!(bot.outcome(POST, hello(APPROVALS)).await, "missing_scope");
    bot.slack.revoke_token();
    assert_eq!(bot.outcome("auth.test", json!({})).await, "token_revoked");
}

#[tokio::test]
async fn slacks_refusals_are_given_and_recorded() {
    let bot = Bot::start().await;
    bot.slack.edit_channel(LEADS, |it| it.bot_is_member = false);
    bot.slack.edit_channel(FINANCE, |it| it.archived = true);
    bot.slack
        .edit_channel(APPROVALS, |it| it.absent.push(BOB.into()));
    let rich = json!([{"type": "rich_text", "elements": [
        {"type": "rich_text_preformatted", "elements": [{"type": "text", "text": "ls"}]}]}]);
    let ts = bot.post(rich).await.ts;
    let with =
        |key: &str, value: Value| json!({"channel": APPROVALS, "ts": ts, "text": "x", key: value});
    let huge = json!(vec![section(&"x".repeat(3000)); 5]);
    let cases = [
        (POST, hello("C0NOWHERE"), "channel_not_found"),
        (POST, hello(LEADS), "not_in_channel"),
        (POST, hello(FINANCE), "is_archived"),
        (POST, with("text", json!("")), "no_text"),
        (POST, with("blocks", json!([section("")])), "invalid_blocks"),
        (POST, with("blocks", huge), "msg_blocks_too_long"),
        (POST, with("metadata", json!(1)), "invalid_metadata_format"),
        ("chat.update", with("ts", json!("1.1")), "message_not_found"),
        (
            "chat.update",
            with("text", json!("x".repeat(4001))),
            "msg_too_long",
        ),
        (
            "chat.update",
            with("text", json!("plain")),
            "block_mismatch",
        ),
        (
            "chat.postEphemeral",
            with("user", json!(BOB)),
            "user_not_in_channel",
        ),
        ("users.info", json!({"user": ALICE}), "invalid_arguments"),
        ("chat.shout", json!({}), "unknown_method"),
    ];
    for (method, args, error) in &cases {
        assert_eq!(bot.outcome(method, args.clone()).await, *error);
    }
    let refused = bot.slack.refused();
    assert_eq!(refused.len(), cases.len());
    assert!(!refused[1].is_malformed() && refused[4].is_malformed());
    assert_eq!(bot.slack.messages(|_| true).len(), 1);
}

#[tokio::test]
async fn a_form_carries_blocks_and_a_thread() {
    let bot = Bot::start().await;
    let parent = bot.post(json!([buttons()])).await;
    let blocks = json!([section("<@U02BOB> &lt;@U01ALICE&gt; @here")]).to_string();
    let form = [
        ("channel", APPROVALS),
        ("thread_ts", &parent.ts),
        ("blocks", &blocks),
    ];
    Reply::to(bot.client.request(Method::POST, POST).form(&form)).await;
    assert_eq!(bot.slack.replies(&parent)[0].mentions(), [BOB, "here"]);
}

#[tokio::test]
async fn a_trigger_works_once_and_not_for_long() {
    let bot = Bot::start().await;
    let open = async |trigger: &str| {
        let args = json!({"trigger_id": trigger, "view": note_modal()});
        bot.outcome("views.open", args).await
    };
    let alice = bot.slack.person(ALICE);
    let trigger = alice.trigger();
    assert_eq!(open(&trigger).await, "ok");
    assert_eq!(open(&trigger).await, "exchanged_trigger_id");
    assert_eq!(open("1.2.3").await, "invalid_trigger_id");
    bot.slack
        .configure(|it| it.trigger_lifetime = Duration::ZERO);
    assert_eq!(open(&alice.trigger()).await, "expired_trigger_id");
}

#[tokio::test]
async fn a_response_url_works_five_times_and_replaces_unless_told_not_to() {
    let bot = Bot::start().await;
    let card = bot.post(json!([buttons()])).await;
    let url = bot
        .slack
        .person(BOB)
        .response_url(APPROVALS, Some(&card.ts));
    let hook = Client::new(vec![url]);
    for _ in 0..4 {
        let private = json!({"text": "no", "replace_original": false});
        hook.post("", private).await.expect(200);
    }
    assert_eq!(bot.slack.ephemerals(BOB).len(), 4);
    assert!(bot.slack.message(&card.ts).unwrap().is_open());
    hook.post("", json!({"text": "gone"})).await.expect(200);
    let replaced = bot.slack.wait_update(&card).await.unwrap();
    assert_eq!(
        (replaced.visible_text(), replaced.pause_id()),
        ("gone", Some("P1"))
    );
    assert_eq!(
        outcome(hook.post("", json!({"text": "6"})).await),
        "used_url"
    );
}

#[tokio::test]
async fn a_busy_channel_is_throttled_alone() {
    let bot = Bot::start().await;
    bot.slack
        .configure(|it| it.post_interval = Some(Duration::from_secs(600)));
    for _ in 0..2 {
        assert_eq!(bot.outcome(POST, hello(LEADS)).await, "ok");
    }
    let throttled = bot.client.post(POST, hello(LEADS)).await;
    assert_eq!(throttled.status, 429);
    assert!(throttled.header("retry-after").parse::<u32>().unwrap() > 500);
    assert_eq!(bot.outcome(POST, hello(FINANCE)).await, "ok");
}

#[tokio::test]
async fn faults_strike_as_often_and_where_they_are_told() {
    let bot = Bot::start().await;
    let posts_in = |channel| bot.slack.messages(|it| it.channel == channel).len();
    for fault in [
        Fault::rate_limited(POST, 7),
        Fault::server_error("*"),
        Fault::fail_after_effect(POST),
    ] {
        bot.slack.inject(fault.in_channel(LEADS).times(1));
    }
    assert_eq!(bot.outcome(POST, hello(FINANCE)).await, "ok");
    let post = async || bot.client.post(POST, hello(LEADS)).await;
    assert_eq!(post().await.header("retry-after"), "7");
    assert_eq!((post().await.status, posts_in(LEADS)), (500, 0));
    assert_eq!(outcome(post().await), "internal_error");
    assert_eq!(posts_in(LEADS), 1);

    bot.slack.inject(Fault::hold(POST));
    let (held, ()) = tokio::join!(post(), async {
        bot.slack.wait_calls(POST, 5).await.unwrap();
        assert_eq!(posts_in(LEADS), 1);
        bot.slack.clear_faults();
    });
    assert_eq!((outcome(held).as_str(), posts_in(LEADS)), ("ok", 2));
    assert!(bot.slack.refused().is_empty());
}

#[tokio::test]
async fn random_faults_follow_their_seed() {
    let run = async || {
        let bot = Bot::start().await;
        bot.slack.inject(Fault::random("*", 3, 0.4));
        for _ in 0..20 {
            bot.client.get("auth.test").await;
        }
        let calls = bot.slack.calls("auth.test").into_iter();
        calls.map(|call| call.error).collect::<Vec<_>>()
    };
    let (first, second) = tokio::join!(run(), run());
    assert_eq!(first, second);
    assert!(first.contains(&None) && first.iter().any(Option::is_some));
}

#[tokio::test]
async fn a_journal_brings_messages_back_even_if_its_last_line_was_cut() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("slack.jsonl");
    let start = async || {
        let options = Options {
            journal: Some(path.clone()),
            ..Options::default()
        };
        Bot::on(StandIn::start(options).await.unwrap())
    };
    start().await.post(json!([buttons()])).await;
    let whole = std::fs::read_to_string(&path).unwrap();
    std::fs::write(&path, whole + "{\"chan").unwrap();
    start().await.post(json!([buttons()])).await;
    let cards = start().await.slack.cards("P1");
    assert_eq!(cards.len(), 2);
    assert!(cards[0].has_action("approve"));
}
