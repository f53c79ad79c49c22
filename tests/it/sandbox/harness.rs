//! The harness's own promises.

use crate::harness::*;

#[tokio::test]
async fn replicas_can_be_killed_restarted_and_reconfigured() {
    let mut app = App::setup().replicas(2).start().await;
    let (agent, id) = (app.agent(), app.create(json!({})).await);
    let path = format!("/v1/pauses/{id}");
    app.kill(0);
    agent.on(1).get(&path).await.expect(200);
    app.restart(0).await;
    app.terminate(1).await.expect(0);
    agent.get(&path).await.expect(200);

    app.key("late").get(&path).await.expect(401);
    app.reload(|setup| setup.key("late", "auditor", None)).await;
    app.key("late").get(&path).await.expect(200);
}

#[tokio::test]
#[should_panic(expected = "malformed Slack calls")]
async fn a_malformed_slack_call_fails_the_test() {
    let app = App::setup().prepare().await;
    let bot = super::Bot::on(app.slack.clone());
    let empty = json!({"channel": APPROVALS});
    bot.outcome("chat.postMessage", empty).await;
}
