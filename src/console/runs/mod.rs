//! The runs that agents have reported, and the stop button for a whole workflow.

pub mod address;
pub mod messages;
pub mod run;

use std::collections::BTreeSet;

use maud::{Markup, html};
use pausegate_wire::text::one_line;
use serde::Deserialize;

use super::{
    failure::{Failure, PageResult},
    form::{Posted, Query, typed},
    session::Viewer,
    view::{
        frame::{self, Done, Notice, Section},
        link::link,
        parts,
        people::People,
        text,
    },
};
use crate::{
    gate::{Page, RunFilter},
    masking::MASK,
    pause::{Refusal, Verb, Verdict},
    run::{Run, Stop},
};

const PATH: &str = "/console/runs";
const PAGE: usize = 50;
const STATES: [(&str, &str); 6] = [
    ("", "Any"),
    ("running", "Running"),
    ("pausing", "Stopping"),
    ("paused", "On hold"),
    ("finished", "Finished"),
    ("cancelled", "Cancelled"),
];

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Search {
    run: String,
    workflow: String,
    state: String,
    cursor: Option<String>,
    done: Option<Done>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct WorkflowOrder {
    verb: String,
    workflow: String,
    note: String,
}

pub async fn page(viewer: Viewer, Query(search): Query<Search>) -> PageResult {
    let notice = Notice::Done(search.done);
    render(&viewer, &search, notice, &WorkflowOrder::default()).await
}

pub async fn steer_workflow(Posted(viewer, order): Posted<WorkflowOrder>) -> PageResult {
    let (gate, caller, note) = (&viewer.gate, &viewer.caller, typed(&order.note));
    let done = match order.verb.as_str() {
        _ if order.workflow.trim().is_empty() => {
            Err(Refusal::invalid("workflow", "name the workflow").into())
        }
        "hold" => (gate
            .runs()
            .hold_workflow(caller, order.workflow.trim(), note)
            .await)
            .map(|stopped| stopped.warning().map_or(Ok(Done::Held), Err)),
        "resume" => {
            let verdict = Verdict::new(Verb::Resume).with_note(note);
            (gate
                .runs()
                .resume_workflow(caller, &order.workflow, verdict)
                .await)
                .map(|_| Ok(Done::Resumed))
        }
        _ => return Err(Failure::bad_request("press one of the page's buttons")),
    };
    let notice = match done {
        Ok(Ok(done)) => return Ok(done.then_show(PATH)),
        Ok(Err(warning)) => Notice::Warning(warning),
        Err(error) => Notice::Failed(error.into()),
    };
    render(&viewer, &Search::default(), notice, &order).await
}

async fn find(viewer: &Viewer, search: &Search) -> PageResult<Page<Run>> {
    let gate = &viewer.gate;
    if let Some(id) = typed(&search.run) {
        return Ok(Page::whole(
            gate.runs().runs_named(&viewer.caller, &id, None).await?,
        ));
    }
    let state = typed(&search.state).map(|state| serde_json::from_value(state.into()));
    let filter = RunFilter {
        key: None,
        workflow: typed(&search.workflow),
        state: (state.transpose())
            .map_err(|_| Failure::bad_request("choose a state from the list"))?,
    };
    let cursor = search.cursor.as_deref();
    Ok(gate
        .runs()
        .list_runs(&viewer.caller, filter, cursor, PAGE)
        .await?)
}

async fn render(
    viewer: &Viewer,
    search: &Search,
    notice: Notice,
    order: &WorkflowOrder,
) -> PageResult {
    let (gate, caller) = (&viewer.gate, &viewer.caller);
    let runs = find(viewer, search).await?;
    let stops = gate.runs().held_workflows(caller).await?;
    let people = People::look_up(
        gate,
        stops.iter().filter_map(|stop| stop.by.person()).collect(),
    )
    .await;
    let views: Vec<_> = runs
        .items
        .iter()
        .map(|run| gate.runs().masked_run(run))
        .collect();
    // A suggestion is sent back as it is shown, so it must be the real name.
    let workflows: BTreeSet<_> = (views.iter().flat_map(|run| &run.workflow))
        .filter(|name| one_line(name) == **name && !name.contains(MASK))
        .collect();
    let first = link(
        PATH,
        &[("workflow", &search.workflow), ("state", &search.state)],
    );
    let is_searching = first != PATH || !search.run.is_empty();

    let body = html! {
        .heading {
            div { h1 { "Runs" } p.soft { "A held run stops before its next step, and its messages are kept back." } }
            span #connection hidden {}
        }
        @if !stops.is_empty() {
            section {
                h2 { "Workflows on hold" }
                .card { ul.rows { @for stop in &stops { (stop_row(viewer, &people, stop)) } } }
            }
        }
        form.card.padded.filters action=(PATH) role="search" {
            label { "Run id" input name="run" value=(search.run); }
            label { "Workflow" input name="workflow" value=(search.workflow) list="workflows"; }
            (parts::choices("State", "state", &STATES, &search.state))
            .buttons { button.primary { "Search" } @if is_searching { a.button.quiet href=(PATH) { "Clear" } } }
        }
        datalist #workflows { @for name in workflows { option value=(name) {} } }
        @if viewer.is_operator() { (stop_button(viewer, order)) }
        section #runs data-live aria-label="Runs" {
            .card {
                @if views.is_empty() && is_searching {
                    (parts::empty("No runs match", "Names must match exactly. If a run has been inactive for a while, look for it in the audit log."))
                } @else if views.is_empty() {
                    (parts::empty("No runs yet", "A run appears with its first request, step or message."))
                } @else {
                    table {
                        thead { tr { th { "Run" } th { "State" } th { "Workflow" } th { "Step" } th { "Agent" } th { "Last change" } } }
                        tbody { @for (run, view) in runs.items.iter().zip(&views) { tr {
                            td.main { a.title href=(address::path(gate, &run.name)) { (text::brief(&view.run_id, 80)) } }
                            td {
                                (parts::run_state(view.state))
                                @if view.held_messages > 0 { " " span.soft { (text::counted(view.held_messages, "message")) } }
                            }
                            td data-label="Workflow" { @if let Some(name) = &view.workflow { (text::brief(name, 60)) } }
                            td data-label="Step" { @if let Some(name) = &view.step { (text::brief(name, 60)) } }
                            td data-label="Agent" { (view.key) }
                            td.soft { (viewer.clock.ago(view.updated_at)) }
                        } } }
                    }
                }
            }
            (parts::pager([
                (search.cursor.as_ref().map(|_| first.clone()), "Newest"),
                (runs.next_cursor.map(|cursor| link(&first, &[("cursor", &cursor)])), "Older"),
            ]))
        }
    };
    Ok(frame::page(viewer, (Section::Runs, "Runs"), &notice, body))
}

fn stop_button(viewer: &Viewer, order: &WorkflowOrder) -> Markup {
    html! {
        details.card.fold open[order.verb == "hold"] {
            summary { "Hold a whole workflow" }
            form.stack method="post" action=(PATH) {
                (parts::proof(viewer))
                p.soft { "Each of its runs stops before its next step, and so does each new one, until you resume it." }
                label { "Workflow to hold" input name="workflow" value=(order.workflow) list="workflows" required; }
                (parts::text_box("Note", "optional, kept in the audit log", ("stop-note", "note"), &order.note))
                .buttons { button.danger name="verb" value="hold" { "Hold the workflow" } }
            }
        }
    }
}

fn stop_row(viewer: &Viewer, people: &People, stop: &Stop) -> Markup {
    html! {
        li {
            .lead {
                a.title href=(link(PATH, &[("workflow", &stop.workflow)])) { (text::line(&stop.workflow)) }
                .meta { span { "Held by " (people.actor(&stop.by)) } @if let Some(note) = &stop.note { span { (text::brief(note, 300)) } } }
            }
            .when { span.soft { (viewer.clock.ago(stop.at)) } }
            @if viewer.is_operator() {
                details.drawer {
                    summary { "Resume" span.unseen { ": " (text::line(&stop.workflow)) } }
                    form.stack method="post" action=(PATH) {
                        (parts::proof(viewer))
                        input type="hidden" name="workflow" value=(stop.workflow);
                        p.soft { "Runs that were held individually stay held, and requests still need their approval." }
                        (parts::text_box("Note", "optional, kept in the audit log", (&format!("note-{}", stop.id), "note"), ""))
                        .buttons { button.go name="verb" value="resume" { "Resume the workflow" } }
                    }
                }
            }
        }
    }
}
