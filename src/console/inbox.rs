//! What is waiting on a person, nearest deadline first, and what went wrong on the way.

use futures::future::join_all;
use maud::{Markup, html};
use serde::Deserialize;

use super::{
    failure::PageResult,
    form::Query,
    pause::controls::{self, Draft, Powers},
    session::{Anyone, Viewer},
    view::{
        frame::{self, Done, Notice, Section},
        grants, parts,
        people::People,
        short::{self, LONGEST_SUMMARY},
        text,
    },
};
use crate::{
    display::MaskedPause,
    gate::PauseFilter,
    pause::{CardState, HandbackState, Pause},
};

const PAGE: usize = 25;
/// Of holds, and of failed hand-backs.
const MOST_LISTED: usize = 10;

#[derive(Deserialize)]
pub struct Place {
    page: Option<u32>,
    done: Option<Done>,
}

impl Place {
    fn number(&self) -> usize {
        self.page.unwrap_or(1).max(1) as usize
    }
}

pub async fn page(Anyone(viewer): Anyone, Query(place): Query<Place>) -> PageResult {
    match viewer.sees_everything() {
        true => everything(viewer, place).await,
        false => own_requests(viewer, place).await,
    }
}

/// An approver's inbox, which has no figure or row about anyone else's requests.
async fn own_requests(viewer: Viewer, place: Place) -> PageResult {
    let number = place.number();
    let own = viewer
        .gate
        .pauses()
        .own_pauses(&viewer.caller, (number - 1) * PAGE, PAGE)
        .await?;
    let pending = pending(&viewer, &own.page, number, own.count > number * PAGE).await;
    let granted = viewer
        .gate
        .pauses()
        .revocable_grants(&viewer.caller)
        .await?;
    let granted = grants_in_force(&viewer, &granted).await;
    let body = html! {
        .heading {
            div { h1 { "Your requests" } p.soft { "What you can decide or asked for, nearest deadline first." } }
            span #connection hidden {}
        }
        #inbox.stack.wide data-live {
            @if own.may_lack_some { .notice { "This list may not be complete. A link from a card or a mail still opens its request." } }
            (pending)
        }
        #granted data-live { (granted) }
    };
    let title = with_count("Your requests", own.count as u64);
    Ok(frame::page(
        &viewer,
        (Section::Inbox, &title),
        &Notice::Done(place.done),
        body,
    ))
}

async fn grants_in_force(viewer: &Viewer, pauses: &[Pause]) -> Markup {
    let views = Vec::from_iter(
        pauses
            .iter()
            .map(|first| viewer.gate.pauses().masked(first)),
    );
    let grants = views.iter().flat_map(|first| &first.grant);
    let givers = Vec::from_iter(
        grants
            .flat_map(|grant| &grant.approvers)
            .map(String::as_str),
    );
    let givers = People::look_up(&viewer.gate, givers).await;
    grants::section(viewer, &givers, "Grants in force", &views)
}

fn with_count(title: &str, count: u64) -> String {
    match count {
        0 => title.to_owned(),
        _ => format!("{title} ({})", text::number(count)),
    }
}

/// One page of pending pauses.
async fn pending(viewer: &Viewer, pauses: &[Pause], number: usize, has_more: bool) -> Markup {
    let rows = join_all(pauses.iter().map(|pause| row(viewer, pause))).await;
    let mut runs: Vec<Vec<&Pause>> = Vec::new();
    for (pause, _) in pauses
        .iter()
        .zip(&rows)
        .filter(|(_, row)| row.can_go_together)
    {
        match runs
            .iter_mut()
            .find(|run| run[0].state.run == pause.state.run)
        {
            Some(run) => run.push(pause),
            None => runs.push(vec![pause]),
        }
    }
    let to_page = |number: usize| format!("/console?page={number}");
    html! {
        section.stack aria-label="Pending" {
            @for run in runs.iter().filter(|run| run.len() > 1) {
                .notice.plain.offer {
                    span { (run.len()) " short requests are from the run " (text::brief(&viewer.gate.pauses().masked(run[0]).run_id, 60)) "." }
                    a.button href=(parts::together_path(run[0].id())) { "Decide them together" }
                }
            }
            .card {
                @if !rows.is_empty() {
                    ul.rows { @for row in &rows { (row.markup) } }
                } @else if number > 1 {
                    (parts::empty("Nothing on this page", "The requests that were here have been decided."))
                } @else {
                    (parts::empty("No requests are waiting", "When an agent asks for a decision, it appears here and in Slack."))
                }
            }
            (parts::pager([
                ((number > 1).then(|| to_page(number - 1)), "Sooner"),
                (has_more.then(|| to_page(number + 1)), "Later"),
            ]))
        }
    }
}

async fn everything(viewer: Viewer, place: Place) -> PageResult {
    let (gate, caller, number) = (&viewer.gate, &viewer.caller, place.number());
    let failed = PauseFilter {
        handback: Some(HandbackState::Failed),
        ..PauseFilter::default()
    };
    let (mut waiting, (holds, has_more_holds), failed) = tokio::try_join!(
        gate.pauses().by_deadline((number - 1) * PAGE, PAGE + 1),
        gate.runs().open_ended_holds(caller, MOST_LISTED),
        gate.pauses().list(caller, failed, None, MOST_LISTED),
    )?;
    let backlog = gate.pauses().backlog().await?;
    let granted = grants_in_force(&viewer, &gate.pauses().grants(caller).await?).await;
    let has_more = waiting.len() > PAGE;
    waiting.truncate(PAGE);
    let pending = pending(&viewer, &waiting, number, has_more).await;
    let holds = join_all(holds.iter().map(|pause| row(&viewer, pause))).await;

    let body = html! {
        .heading {
            div { h1 { "Inbox" } p.soft { "What agents are waiting on, nearest deadline first." } }
            span #connection hidden {}
        }
        @if viewer.is_operator() && caller.actor.person().is_none() {
            .notice { (controls::decides_as_nobody(&viewer)) }
        }
        #inbox.stack.wide data-live {
            dl.tiles {
                (parts::fact("Pending", text::number(backlog.pending)))
                (parts::fact("Oldest asked", html! {
                    @match backlog.oldest_pending { Some(at) => (viewer.clock.ago(at)), None => "–" }
                }))
                (parts::fact("Decided, and waiting for the agent", text::number(backlog.undelivered)))
                (parts::fact("Failed hand-backs", html! {
                    @if backlog.failed > 0 { a.bad href="#failed" { (text::number(backlog.failed)) } } @else { "0" }
                }))
            }
            (pending)
            (granted)
            @if !holds.is_empty() {
                section {
                    h2 { "On hold, with no deadline" }
                    .card { ul.rows { @for row in &holds { (row.markup) } } }
                    @if has_more_holds { p.hint { a href="/console/runs?state=paused" { "See all held runs" } } }
                }
            }
            @if !failed.items.is_empty() {
                section #failed {
                    h2 { "Decided, but the agent did not get it" }
                    .card { ul.rows { @for pause in &failed.items { (failed_row(&viewer, &gate.pauses().masked(pause))) } } }
                    @if failed.next_cursor.is_some() {
                        p.hint { "These are the newest. " a href="/console/audit?event=handback.failed" { "See all in the audit log" } }
                    }
                }
            }
        }
    };
    let title = with_count("Inbox", backlog.pending);
    let notice = Notice::Done(place.done);
    Ok(frame::page(
        &viewer,
        (Section::Inbox, &title),
        &notice,
        body,
    ))
}

fn headline(viewer: &Viewer, pause: &MaskedPause) -> Markup {
    html! {
        a.title id={ "open-" (pause.id) } href=(parts::pause_path(pause.id)) { (text::brief(&pause.summary, LONGEST_SUMMARY)) }
        .meta {
            @match &pause.action {
                Some(action) => code { (text::brief(&action.tool, 60)) },
                None => span { (parts::kind(pause)) },
            }
            span { (text::brief(pause.workflow.as_deref().unwrap_or(&pause.key), 60)) }
            @if let Some(route) = &pause.route { span { "route " (route) } }
            (parts::progress(viewer, pause))
            @if viewer.gate.config().needs_step_up(pause) && pause.decision.is_none() { (parts::badge("info", "Fresh sign-in")) }
            @if pause.edit.is_some() { (parts::badge("info", "Edited")) }
        }
    }
}

struct Row {
    markup: Markup,
    can_go_together: bool,
}

async fn row(viewer: &Viewer, pause: &Pause) -> Row {
    let view = viewer.gate.pauses().masked(pause);
    let powers = match short::is_short(&view) && viewer.caller.actor.person().is_some() {
        true => Some(Powers::of(viewer, pause).await).filter(Powers::can_decide),
        false => None,
    };
    let can_go_together = powers.as_ref().is_some_and(Powers::can_approve_at_once);
    let drawer = match &powers {
        Some(powers) => Some((powers, short::whole(viewer, &view).await)),
        None => None,
    };
    let markup = html! {
        li {
            .lead {
                (headline(viewer, &view))
                @if view.card.state == CardState::Failed {
                    p.trouble { "No Slack card: " (text::brief(view.card.error.as_deref().unwrap_or(""), 300)) }
                }
            }
            .when {
                @match view.expires_at {
                    Some(deadline) => { b { (viewer.clock.left(deadline)) } span.soft { "asked " (viewer.clock.ago(view.created_at)) } }
                    None => span.soft { "held " (viewer.clock.ago(view.created_at)) },
                }
            }
            @if let Some((powers, whole)) = drawer {
                details.drawer id={ "decide-" (view.id) } {
                    summary id={ "toggle-" (view.id) } { "Decide" span.unseen { ": " (text::line(&view.summary)) } }
                    .stack {
                        (whole)
                        (controls::decision(viewer, &view, powers, &Draft::in_inbox()))
                    }
                }
            } @else {
                a.button.end href=(parts::pause_path(view.id)) tabindex="-1" aria-hidden="true" { "Open" }
            }
        }
    };
    Row {
        markup,
        can_go_together,
    }
}

fn failed_row(viewer: &Viewer, pause: &MaskedPause) -> Markup {
    html! {
        li {
            .lead {
                (headline(viewer, pause))
                @if let Some(message) = &pause.handback.message { p.trouble { (text::brief(message, 300)) } }
            }
            .when { (parts::status(pause.status)) span.soft { (text::counted(pause.handback.attempts, "attempt")) } }
            @if viewer.is_operator() {
                details.drawer id={ "again-" (pause.id) } {
                    summary id={ "toggle-" (pause.id) } { "Retry" span.unseen { ": " (text::brief(&pause.summary, LONGEST_SUMMARY)) } }
                    (controls::send_again(viewer, pause, &Draft::in_inbox()))
                }
            }
        }
    }
}
