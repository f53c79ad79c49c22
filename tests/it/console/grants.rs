use super::*;

#[tokio::test]
async fn a_grant_is_read_given_listed_and_revoked() {
    let routes = route("approvers = ['U01ALICE']\ngrant = { max = '1h', uses = 5 }");
    let app = App::setup().routes(&routes).start().await;
    let mut request = refund(40);
    request["run_id"] = "r".into();
    let id = app.create(request.clone()).await;
    let alice = Browser::of(&app, keys::OPERATOR).await;
    let page = alice.get(&pause_path(&id)).await;
    page.says(&[
        "Approve, and allow the same for 15 minutes",
        "Up to 5 later requests",
        r#"the tool is "refund""#,
        "1 hour",
    ]);
    page.lacks("hunter2-real");
    alice
        .press(&page, "Approve and allow", &[("length", "3600")])
        .await
        .says(&["Used 0 of 5 times"]);

    let used = app.create(request.clone()).await;
    alice
        .get(&pause_path(&used))
        .await
        .says(&["Who allowed this", "a grant", "earlier request"]);
    let auditors = Browser::of(&app, keys::AUDITOR).await.get("/console").await;
    assert!(
        !auditors
            .says(&["Grants in force", "Used 1 of 5 times"])
            .has_controls()
    );
    alice
        .press(&alice.get("/console").await, "Revoke", &[])
        .await
        .says(&["since it was revoked"]);
    assert_eq!(
        app.pause(&app.create(request).await).await["status"],
        "pending"
    );
}
