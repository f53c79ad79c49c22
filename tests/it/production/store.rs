//! What the store does by itself, where a running service would get there first.

use std::{sync::Arc, time::Duration};

use pausegate::{
    base::time::{Span, Time},
    pause::{Caller, Change, Opening, Pause, Request, Status},
    store::{Blocker, Store},
};
use tokio::sync::Notify;

use super::*;

async fn put_pending(store: &Store, made: Time, timeout: Duration) -> Pause {
    let request = Request {
        run_id: "r".into(),
        timeout: Some(Span(timeout)),
        ..Request::default()
    };
    let opening = Opening {
        id: ulid::Ulid::generate(),
        key: keys::AGENT,
        route: None,
        hold: None,
        idempotency: None,
        traceparent: None,
    };
    let pause = Change::open(Arc::new(request), opening, &Caller::system(), made).pause;
    let mut commit = store.commit();
    commit.put_pause(None, &pause, None);
    assert_eq!(commit.apply().await.unwrap(), None);
    pause
}

#[tokio::test]
async fn the_clock_of_redis_has_the_last_word_on_a_deadline() {
    let app = App::setup().prepare().await;
    let (store, hour) = (app.store(), Duration::from_secs(3600));
    for (made, status, blocker) in [
        (Time::default(), Status::Approved, Some(Blocker::Stale)),
        (Time::default(), Status::Expired, None),
        (store.now(), Status::Expired, Some(Blocker::Stale)),
        (store.now(), Status::Approved, None),
    ] {
        let mut pause = put_pending(&store, made, hour).await;
        let before = store.pause(pause.id()).await.unwrap();
        pause.state.status = status;
        let mut commit = store.commit();
        commit.put_pause(before.as_ref(), &pause, None);
        assert_eq!(commit.apply().await.unwrap(), blocker, "{made} {status:?}");
    }
}

#[tokio::test]
async fn a_deadline_announces_itself() {
    let app = App::setup().prepare().await;
    let (store, lapsed) = (app.store(), Notify::new());
    let announced = async {
        eventually("the subscription", async || {
            let ask = ["PUBSUB", "NUMSUB", "__keyevent@0__:expired"];
            let (_, listeners): (String, u32) = app.redis().command(&ask).await.unwrap();
            (listeners == 1).then_some(())
        })
        .await;
        put_pending(&store, store.now(), Duration::from_millis(200)).await;
        tokio::time::timeout(PATIENCE, lapsed.notified()).await
    };
    tokio::select! {
        heard = announced => heard.expect("no expiry event came"),
        ended = store.tail_expiries(|| lapsed.notify_one()) => panic!("{ended:?}"),
    }
}
