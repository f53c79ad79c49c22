//! One run: its state, its pauses, and holding, resuming or cancelling it.

use maud::{Markup, html};
use pausegate_wire::{json::Raw, time::Span};
use serde::Deserialize;
use ulid::Ulid;

use super::{
    address::{Address, path},
    messages::{self, Draft},
};
use crate::{
    console::{
        failure::PageResult,
        form::{Posted, Query, typed},
        session::Viewer,
        view::{
            frame::{self, Done, Notice, Section},
            link::link,
            parts, text,
        },
    },
    gate::PauseFilter,
    pause::{Code, HandbackState, Refusal, Verb, Verdict},
    run::{Ending, Run, RunState},
};

const PAUSES_SHOWN: usize = 25;

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Order {
    verb: String,
    note: String,
    timeout: String,
    answer: String,
    /// The hold that the page showed.
    hold: Option<Ulid>,
    message: Option<Ulid>,
    content: String,
}

impl Order {
    fn draft(&self) -> Draft<'_> {
        Draft {
            message: self.message,
            content: &self.content,
        }
    }

    async fn carry_out(&self, viewer: &Viewer, run: &Run) -> PageResult<Done> {
        let (gate, caller, note) = (&viewer.gate, &viewer.caller, typed(&self.note));
        match self.verb.as_str() {
            "hold" => {
                let timeout = typed(&self.timeout).map(|text| text.parse::<Span>());
                let timeout =
                    (timeout.transpose()).map_err(|why| Refusal::invalid("timeout", why))?;
                gate.runs().hold_run(caller, run, note, timeout).await?;
                Ok(Done::Held)
            }
            "resume" if run.hold_id.is_some() && run.hold_id != self.hold => {
                let why = "the run was put on hold again since you looked: read the new hold first";
                Err(Refusal::new(Code::StaleRevision, why).into())
            }
            "resume" => {
                let verdict = Verdict {
                    payload: typed(&self.answer).map(|answer| Raw::of(&answer)),
                    ..Verdict::new(Verb::Resume).with_note(note)
                };
                gate.runs().resume_run(caller, run, verdict).await?;
                Ok(Done::Resumed)
            }
            "cancel" => {
                gate.runs()
                    .end_run(caller, run, Ending::Cancel, note)
                    .await?;
                Ok(Done::Cancelled)
            }
            verb => messages::change(viewer, run, verb, &self.draft()).await,
        }
    }
}

pub async fn page(viewer: Viewer, Query(address): Query<Address>) -> PageResult {
    let notice = Notice::Done(address.done);
    render(&viewer, &address, notice, &Order::default()).await
}

pub async fn steer(
    Query(address): Query<Address>,
    Posted(viewer, order): Posted<Order>,
) -> PageResult {
    let run = address.find(&viewer).await?;
    match order.carry_out(&viewer, &run).await {
        Ok(done) => Ok(done.then_show(&path(&viewer.gate, &run.name))),
        Err(failure) => render(&viewer, &address, Notice::Failed(failure), &order).await,
    }
}

async fn render(viewer: &Viewer, address: &Address, notice: Notice, order: &Order) -> PageResult {
    let (gate, caller) = (&viewer.gate, &viewer.caller);
    let run = address.find(viewer).await?;
    let view = gate.runs().masked_run(&run);
    let filter = PauseFilter {
        key: Some(run.name.key.clone()),
        run_id: Some(run.name.id.clone()),
        ..PauseFilter::default()
    };
    let pauses = gate
        .pauses()
        .list(caller, filter, None, PAUSES_SHOWN)
        .await?;
    let pauses = pauses.map(|pause| gate.pauses().masked(&pause));
    let hold = pauses
        .items
        .iter()
        .find(|pause| Some(pause.id) == run.hold_id);
    let owes_go_ahead = pauses.items.iter().any(|pause| {
        pause.proceed
            && matches!(
                pause.handback.state,
                HandbackState::Waiting | HandbackState::Claimed
            )
    });
    let is_steerable = !run.is_closed()
        || run.hold_id.is_some()
        || (run.state == RunState::Finished && owes_go_ahead);
    let held_messages = messages::section(viewer, &run, address.after, &order.draft()).await?;
    let history = link("/console/audit", &[("run", &view.run_id)]);

    // Not live: each look that an operator takes at held messages is audited.
    let body = html! {
        .heading { div {
            p.eyebrow { (parts::run_state(run.state)) span.soft { "Run" } }
            h1 { (text::line(&view.run_id)) }
        } }
        .columns {
            .stack.wide {
                @if let Some(hold) = hold {
                    .notice {
                        @if run.state == RunState::Pausing { strong { "It stops before its next step." } " The current step is allowed to finish. " }
                        @else { strong { "It has stopped, and is waiting to be resumed." } " " }
                        "Held " (viewer.clock.ago(hold.created_at))
                        @match &hold.detail { Some(note) => { ": " (text::line(note)) } None => "." }
                    }
                }
                (held_messages)
                @if viewer.is_operator() && is_steerable { (controls(viewer, &run, order)) }
                section {
                    h2 { "Pauses" }
                    .card {
                        @if pauses.items.is_empty() { (parts::empty("No pauses", "This run has not asked for anything lately.")) }
                        ul.rows { @for pause in &pauses.items { li {
                            .lead {
                                a.title href=(parts::pause_path(pause.id)) { (text::brief(&pause.summary, 200)) }
                                .meta { span { (parts::kind(pause)) } span { (viewer.clock.at(pause.created_at)) } }
                            }
                            .when { (parts::status(pause.status)) }
                        } } }
                    }
                    @if pauses.next_cursor.is_some() { p.hint { "These are the newest. The audit log has the rest." } }
                }
            }
            aside.card.padded aria-label="Details" { dl.facts {
                (parts::fact("Agent", &view.key))
                @if let Some(name) = &view.workflow { (parts::fact("Workflow", text::line(name))) }
                @if let Some(name) = &view.step { (parts::fact("Step", text::line(name))) }
                (parts::fact("First seen", viewer.clock.at(view.created_at)))
                (parts::fact("Last change", viewer.clock.at(view.updated_at)))
                (parts::fact("History", html! { a href=(history) { "This run in the audit log" } }))
            } }
        }
    };
    let place = (Section::Runs, view.run_id.as_str());
    Ok(frame::page(viewer, place, &notice, body))
}

fn controls(viewer: &Viewer, run: &Run, order: &Order) -> Markup {
    let action = path(&viewer.gate, &run.name);
    let is_cancelling = order.verb == "cancel";
    let note_box = |id, is_sent| {
        let note = if is_sent { order.note.as_str() } else { "" };
        parts::text_box(
            "Note",
            "optional, kept in the audit log",
            (id, "note"),
            note,
        )
    };
    html! {
        section {
            h2 { @if run.state.is_held() { "Let it go on" } @else { "Hold this run" } }
            .card {
                form.padded.stack method="post" action=(action) autocomplete="off" {
                    (parts::proof(viewer))
                    @if let Some(hold) = run.hold_id {
                        input type="hidden" name="hold" value=(hold);
                        (parts::text_box("Guidance", "optional, the agent gets this", ("answer", "answer"), &order.answer))
                        (note_box("note", !is_cancelling))
                        .buttons { button.go name="verb" value="resume" { "Resume" } }
                        p.hint { "Held messages are released in order. Requests still need their approval." }
                    } @else {
                        (note_box("note", !is_cancelling))
                        label {
                            "Time limit " span.hint { "optional; the run is cancelled if it is still held by then" }
                            input name="timeout" value=(order.timeout) placeholder="Such as 2h 30m";
                        }
                        .buttons { button.primary name="verb" value="hold" { "Hold" } }
                    }
                }
                details.fold open[is_cancelling] {
                    summary { "Cancel this run" }
                    form.stack method="post" action=(action) {
                        (parts::proof(viewer))
                        p.soft { "This cannot be undone. Its pending requests are cancelled, and its held messages are dropped." }
                        (note_box("cancel-note", is_cancelling))
                        .buttons { button.danger name="verb" value="cancel" { "Cancel the run" } }
                    }
                }
            }
        }
    }
}
