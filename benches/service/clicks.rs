//! How long a click takes.

use std::time::{Duration, Instant};

use tokio::{task::JoinSet, time::interval};

use crate::{
    harness::*,
    load::{self, Line, millis, percentile, spread},
    rig::{self, Rig},
};

const A_HUNDRED_A_SECOND: Duration = Duration::from_millis(10);

async fn approve(slack: &StandIn, card: &Message) -> Duration {
    let ack = slack.person(ALICE).click(card, "approve").await.unwrap();
    assert_eq!(ack.status, 200);
    ack.elapsed
}

async fn expect_approved(rig: &Rig, count: usize) {
    assert_eq!(
        rig.app
            .agent()
            .list("/v1/pauses?status=approved&limit=500")
            .await
            .len(),
        count
    );
}

pub async fn to_a_waiting_agent() {
    let (rig, cards) = Rig::with_cards(2000).await;
    let mut agents = Vec::new();
    for card in &cards {
        let mut line = Line::open(rig.ports[0]).await;
        line.send(&rig::waiting_claim(card.pause_id().unwrap()))
            .await;
        agents.push(line);
    }
    crate::memory::wait_until_quiet(&rig).await;

    // Clicks go out on the clock, whether or not earlier ones have been answered.
    let (mut clock, mut samples) = (interval(A_HUNDRED_A_SECOND), JoinSet::new());
    for (card, mut agent) in cards.into_iter().zip(agents) {
        clock.tick().await;
        let slack = rig.app.slack.clone();
        samples.spawn(async move {
            let started = Instant::now();
            let claimed = async {
                assert_eq!(agent.receive().await, 200);
                millis(started.elapsed())
            };
            tokio::join!(claimed, approve(&slack, &card)).0
        });
    }
    println!(
        "| signed click to a waiting agent's checkpoint, 100 a second | {} |",
        spread(samples.join_all().await)
    );
}

pub async fn during_a_flood() {
    let (rig, cards) = Rig::with_cards(1000).await;
    let (mut clock, mut samples) = (interval(A_HUNDRED_A_SECOND), JoinSet::new());
    let clicking = async {
        for card in cards {
            clock.tick().await;
            let slack = rig.app.slack.clone();
            samples.spawn(async move { millis(approve(&slack, &card).await) });
        }
        samples.join_all().await
    };
    let samples = tokio::select! {
        samples = clicking => samples,
        _ = load::flood(&rig.ports, 500_000, rig::plain_create) => panic!("the flood ended first"),
    };
    expect_approved(&rig, samples.len()).await;
    println!(
        "| click acknowledged during a flood of creates | {} |",
        spread(samples)
    );
}

/// Two installations side by side, sampled in turn, so that the machine's moods touch both alike.
pub async fn with_many_pending() {
    const SAMPLES: usize = 1000;
    let mut sides = Vec::new();
    for pending in [10_000, 100_000] {
        let (rig, cards) = Rig::with_cards(SAMPLES).await;
        load::flood(&rig.ports, pending - SAMPLES, rig::plain_create).await;
        crate::memory::wait_until_quiet(&rig).await;
        sides.push((rig, cards, [const { Vec::new() }; 3]));
    }
    let page = rig::as_agent("GET", "/v1/pauses?status=pending", "", "");
    let mut lines = [
        Line::open(sides[0].0.ports[0]).await,
        Line::open(sides[1].0.ports[0]).await,
    ];
    for n in 0..SAMPLES {
        for ((rig, cards, times), line) in sides.iter_mut().zip(&mut lines) {
            times[0].push(millis(line.time(&rig::plain_create(n)).await));
            times[1].push(millis(approve(&rig.app.slack, &cards[n]).await));
            times[2].push(millis(line.time(&page).await));
        }
    }
    for (rig, ..) in &sides {
        expect_approved(rig, SAMPLES).await;
    }
    for (n, what) in ["create", "click", "list page"].into_iter().enumerate() {
        let [few, many] = [0, 1].map(|side| percentile(sides[side].2[n].clone(), 50));
        println!(
            "| median {what}, 100,000 pending against 10,000 | {many:.2} ms against {few:.2} ms: {:.2} times |",
            many / few
        );
    }
}
