//! The traffic that Harbor's docs publish. It is theirs, so it is read from beside the project.

use std::path::Path;

use super::*;

in_both_forms!(the_published_frames_are_understood);

/// The page leaves out these fields where it writes an ellipsis.
const ENVELOPE: &str =
    r#""occurred_at":"2026-06-11T01:05:09Z","tenant":"dev","user":"dev","session":"hitl-demo""#;

async fn the_published_frames_are_understood(form: Form) {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared/data/harbor");
    let read = |name| std::fs::read_to_string(folder.join(name));
    let (Ok(frames), Ok(list)) = (read("frames.txt"), read("pause-list.json")) else {
        return skipped_without(&folder);
    };
    let frames = frames.replace('…', ENVELOPE);
    let frames: Vec<_> = frames
        .trim()
        .split("\n\n")
        .map(|it| format!("{it}\n\n"))
        .collect();
    let data = |n: usize| -> Value {
        serde_json::from_str(frames[n].split_once("data: ").unwrap().1).unwrap()
    };
    let parked_by = |n| Parked {
        token: data(n)["payload"]["Token"].as_str().unwrap().into(),
        run: data(n)["run"].as_str().unwrap().into(),
        ..Parked::gate("published").of(["dev", "dev", "hitl-demo"])
    };
    let row = Some(serde_json::from_str::<Value>(&list).unwrap()["snapshots"][0].take());
    let approved = Parked {
        row,
        ..parked_by(0)
    };

    let it = Bridged::start_with(form, App::setup(), "session = 'hitl-demo'").await;
    it.harbor.with(|runtime| {
        runtime.list(approved.clone());
        runtime.mishaps.push_back(Mishap::StayQueued);
        runtime.write(&frames[..3].concat());
    });
    let pause = it.pause_of(&approved.run).await;
    assert_eq!(pause["action"], data(1)["payload"]["ArgsSummary"]);
    assert_eq!(pause["detail"], data(1)["payload"]["Reason"]);
    it.app
        .click(ALICE, &it.app.card(&id_of(&pause)).await, "approve")
        .await;
    it.wait_controls(1).await;
    it.harbor.with(|runtime| {
        runtime.open.clear();
        runtime.write(&frames[3..7].concat());
    });
    it.ended(&pause, "done", "Harbor confirmed approve").await;

    let timed_out = it.park(parked_by(7)).await;
    it.harbor.with(|runtime| {
        runtime.open.clear();
        runtime.write(&frames[7]);
    });
    it.closed(&timed_out, "resolved in Harbor: timeout").await;
    let [control] = &it.harbor.controls()[..] else {
        panic!("one control")
    };
    assert_eq!(
        (control.token(), &control.run),
        (Some(&*approved.token), &approved.run)
    );
}
