//! Deciding several short requests of one run with one press. Each is shown whole, and is a
//! decision of its own in the gate, for the revision that the page showed.

use std::collections::BTreeMap;

use axum::{extract::Path, http::StatusCode};
use futures::future::join_all;
use maud::{Markup, html};
use ulid::Ulid;

use super::{
    failure::{Failure, PageResult},
    form::{Posted, typed},
    pause::{controls::Powers, visible},
    session::{Anyone, Viewer},
    view::{
        frame::{self, Done, Notice, Section},
        parts, short, text,
    },
};
use crate::{
    display::MaskedPause,
    gate::PauseFilter,
    pause::{Pause, Status, Verb, Verdict},
};

const MOST_TOGETHER: usize = 20;
/// How many of the run's pending pauses are looked through.
const MOST_READ: usize = 200;
/// Followed by a pause's id, it names the box whose value is the revision shown.
const CHOICE: &str = "pause-";

async fn anchor(viewer: &Viewer, id: &str) -> PageResult<Pause> {
    let id = id
        .parse()
        .map_err(|_| Failure::not_found("the console has no such page"))?;
    match visible(viewer, id).await {
        // It only names the run, whose other requests may still be theirs.
        Err(failure) if failure.status == StatusCode::CONFLICT => {
            Ok(viewer.gate.pauses().get(&viewer.caller, id).await?)
        }
        found => found,
    }
}

pub async fn page(Anyone(viewer): Anyone, Path(id): Path<String>) -> PageResult {
    let anchor = anchor(&viewer, &id).await?;
    render(&viewer, &anchor, Notice::NONE, None).await
}

/// What a press left undone, with what was typed and ticked.
struct Leftovers<'a> {
    form: &'a BTreeMap<String, String>,
    refused: Vec<Markup>,
}

fn field<'f>(form: &'f BTreeMap<String, String>, name: &str) -> &'f str {
    form.get(name).map_or("", String::as_str)
}

pub async fn decide(
    Path(id): Path<String>,
    Posted(Anyone(viewer), form): Posted<BTreeMap<String, String>, Anyone>,
) -> PageResult {
    let anchor = anchor(&viewer, &id).await?;
    let (mut chosen, note) = (Vec::new(), typed(field(&form, "note")));
    let mut leftovers = Leftovers {
        form: &form,
        refused: Vec::new(),
    };
    let (verb, ticked) = match read(field(&form, "verb"), &form) {
        Ok(order) => order,
        Err(failure) => {
            return render(&viewer, &anchor, Notice::Failed(failure), Some(leftovers)).await;
        }
    };
    for (id, revision) in &ticked {
        match visible(&viewer, *id).await {
            Ok(pause) if pause.state.run == anchor.state.run => chosen.push((pause, *revision)),
            Err(failure) if failure.status == StatusCode::CONFLICT => {
                leftovers
                    .refused
                    .push(html! { "One request was escalated to other approvers." });
            }
            _ => leftovers.refused.push(
                html! { "One request is not among those of this run that you can decide now." },
            ),
        }
    }
    let config = viewer.gate.config();
    let needs_note = |pause: &Pause| {
        pause
            .state
            .route_in(&config)
            .is_some_and(|it| it.require_note)
    };
    if note.is_none() && chosen.iter().any(|(pause, _)| needs_note(pause)) {
        let detail = "a ticked request's route needs a note, so nothing was decided: add one";
        let failure = Failure::new(StatusCode::UNPROCESSABLE_ENTITY, detail);
        return render(&viewer, &anchor, Notice::Failed(failure), Some(leftovers)).await;
    }
    for (pause, revision) in &chosen {
        let verdict = Verdict {
            revision: Some(*revision),
            ..Verdict::new(verb).with_note(note.clone())
        };
        if let Err(failure) = decide_one(&viewer, pause, &verdict).await {
            let view = viewer.gate.pauses().masked(pause);
            leftovers.refused.push(html! {
                a href=(parts::pause_path(view.id)) { (text::brief(&view.summary, short::LONGEST_SUMMARY)) }
                ": " (text::sentence(failure.detail()))
            });
        }
    }
    if leftovers.refused.is_empty() {
        return Ok(Done::DecidedAll.then_show("/console"));
    }
    let recorded = ticked.len() - leftovers.refused.len();
    let warning = format!(
        "Recorded: {recorded} of {}.",
        text::counted(ticked.len(), "decision")
    );
    render(&viewer, &anchor, Notice::Warning(warning), Some(leftovers)).await
}

async fn decide_one(viewer: &Viewer, pause: &Pause, verdict: &Verdict) -> PageResult<()> {
    let pauses = viewer.gate.pauses();
    if verdict.verb == Verb::Approve && !short::is_short(&pauses.masked(pause)) {
        let why = "this page cannot show it whole: open it, and approve it there";
        return Err(Failure::bad_request(why));
    }
    pauses.decide(&viewer.caller, pause.id(), verdict).await?;
    Ok(())
}

/// The verb, and each ticked pause with the revision that was shown.
fn read(verb: &str, form: &BTreeMap<String, String>) -> PageResult<(Verb, Vec<(Ulid, u32)>)> {
    let verb = match verb {
        "approve" => Verb::Approve,
        "deny" => Verb::Deny,
        _ => return Err(Failure::bad_request("press one of the page's buttons")),
    };
    let ticked = form
        .iter()
        .filter_map(|(name, revision)| Some((name.strip_prefix(CHOICE)?, revision)));
    let chosen: Option<Vec<_>> = ticked
        .map(|(id, revision)| Some((id.parse().ok()?, revision.parse().ok()?)))
        .collect();
    match chosen.filter(|chosen| (1..=MOST_TOGETHER).contains(&chosen.len())) {
        Some(chosen) => Ok((verb, chosen)),
        None => Err(Failure::bad_request(format!(
            "tick from 1 to {MOST_TOGETHER} of the requests"
        ))),
    }
}

async fn render(
    viewer: &Viewer,
    anchor: &Pause,
    notice: Notice,
    leftovers: Option<Leftovers<'_>>,
) -> PageResult {
    let (gate, run) = (&viewer.gate, &anchor.state.run);
    let filter = PauseFilter {
        status: Some(Status::Pending),
        key: Some(run.key.clone()),
        run_id: Some(run.id.clone()),
        ..PauseFilter::default()
    };
    let pauses = gate
        .pauses()
        .list(&viewer.caller, filter, None, MOST_READ)
        .await?
        .items;
    let powers = join_all(pauses.iter().map(|pause| Powers::of(viewer, pause))).await;
    let oldest_first = pauses.iter().zip(powers).rev();
    let (mut offered, mut others) = (Vec::new(), 0);
    for (pause, powers) in oldest_first.filter(|(_, powers)| powers.can_decide()) {
        let view = gate.pauses().masked(pause);
        match short::is_short(&view)
            && powers.can_approve_at_once()
            && offered.len() < MOST_TOGETHER
        {
            true => offered.push((view, powers.needs_note())),
            false => others += 1,
        }
    }
    let hint = match offered.iter().any(|(_, needs_note)| *needs_note) {
        true => "required, and kept with each decision",
        false => "optional, kept with each decision",
    };
    let note = leftovers.as_ref().map_or("", |it| field(it.form, "note"));
    let is_ticked = |view: &MaskedPause| match &leftovers {
        // What is new or has changed since the press needs a new look.
        Some(it) => field(it.form, &format!("{CHOICE}{}", view.id)) == view.revision.to_string(),
        // Only the script can remember, after Back or a reload, what was unticked.
        None => viewer.runs_script(),
    };
    let mut wholes = Vec::new();
    for (view, _) in &offered {
        wholes.push(short::whole(viewer, view));
    }
    let wholes = join_all(wholes).await;
    let body = html! {
        @for refused in leftovers.iter().flat_map(|leftovers| &leftovers.refused) { .notice.bad { (refused) } }
        .heading { div {
            h1 { "Decide together" }
            p.soft { "From " (text::line(&run.key)) ", in the run " (text::brief(&gate.pauses().masked(anchor).run_id, 100)) "." }
        } }
        @if offered.is_empty() {
            .card { (parts::empty("Nothing is left to decide together", "Requests that are long or need a fresh sign-in are decided one by one.")) }
        } @else {
            form.stack.together method="post" action=(parts::together_path(anchor.id())) autocomplete="off" {
                (parts::proof(viewer))
                @for ((view, _), whole) in offered.iter().zip(wholes) {
                    .card.padded.stack {
                        label.choice {
                            input type="checkbox" name={ (CHOICE) (view.id) } value=(view.revision) checked[is_ticked(view)];
                            (text::line(&view.summary))
                        }
                        (whole)
                    }
                }
                .card.padded.stack {
                    (parts::text_box("Note", hint, ("together-note", "note"), note))
                    .buttons {
                        button.go name="verb" value="approve" { "Approve the ticked" }
                        button.danger name="verb" value="deny" { "Deny the ticked" }
                    }
                }
            }
        }
        @if others > 0 { p.hint { "Not shown here: " (text::counted(others, "more request")) " of this run. " a href="/console" { "Go to the requests" } } }
    };
    Ok(frame::page(
        viewer,
        (Section::Inbox, "Decide together"),
        &notice,
        body,
    ))
}
