//! What is waiting on a person, nearest deadline first, and what went wrong on the way.

mod rows;

use maud::{Markup, html};
use serde::Deserialize;

use super::{
    failure::PageResult,
    form::Query,
    pause::controls,
    search::Terms,
    session::{Anyone, Viewer},
    view::{
        frame::{self, Done, Notice, Section},
        grants,
        link::link,
        parts, text,
    },
};
use crate::{
    display::search::Search,
    gate::{PauseFilter, Pending},
    pause::{HandbackState, Pause},
};

const PATH: &str = "/console";
const PAGE: usize = 25;
/// Of holds, and of failed hand-backs.
const MOST_LISTED: usize = 10;

#[derive(Deserialize)]
pub struct Place {
    page: Option<u32>,
    done: Option<Done>,
}

struct Inbox<'v> {
    viewer: &'v Viewer,
    search: Search,
    /// The address of the search's first page.
    first: String,
    number: usize,
}

/// The page's title, how many requests it stands for, and its live part.
type Content = (&'static str, u64, Markup);

pub async fn page(
    Anyone(viewer): Anyone,
    Query(place): Query<Place>,
    Query(terms): Query<Terms>,
) -> PageResult {
    let inbox = Inbox {
        viewer: &viewer,
        search: terms.search()?,
        first: terms.at(PATH),
        number: place.page.unwrap_or(1).max(1) as usize,
    };
    let (title, count, content) = match viewer.sees_everything() {
        true => inbox.everything().await?,
        false => inbox.own_requests().await?,
    };
    let about = match viewer.sees_everything() {
        true => "What agents are waiting on, nearest deadline first.",
        false => "What you can decide or asked for, nearest deadline first.",
    };
    let body = html! {
        .heading {
            div { h1 { (title) } p.soft { (about) } }
            span #connection hidden {}
        }
        @if viewer.is_operator() && viewer.caller.actor.person().is_none() {
            .notice { (controls::decides_as_nobody(&viewer)) }
        }
        (terms.form(PATH, (html! {}, false)))
        #inbox.stack.wide data-live { (content) }
    };
    let (title, notice) = (with_count(title, count), Notice::Done(place.done));
    Ok(frame::page(
        &viewer,
        (Section::Inbox, &title),
        &notice,
        body,
    ))
}

fn with_count(title: &str, count: u64) -> String {
    match count {
        0 => title.to_owned(),
        _ => format!("{title} ({})", text::number(count)),
    }
}

impl Inbox<'_> {
    fn path_of(&self, number: usize) -> String {
        match number {
            ..=1 => self.first.clone(),
            _ => link(&self.first, &[("page", &number.to_string())]),
        }
    }

    fn window(&self) -> (usize, usize) {
        ((self.number - 1) * PAGE, PAGE)
    }

    /// An approver's inbox, which has no figure or row about anyone else's requests.
    async fn own_requests(&self) -> PageResult<Content> {
        let (pauses, caller) = (self.viewer.gate.pauses(), &self.viewer.caller);
        let own = pauses
            .own_pauses(caller, &self.search, self.window())
            .await?;
        let grants = match self.search.is_empty() {
            true => pauses.revocable_grants(caller).await?,
            false => Vec::new(),
        };
        let granted = grants::section(self.viewer, "Grants in force", &grants).await;
        let found = self.found(&own).await;
        Ok((
            "Your requests",
            own.count as u64,
            html! { (found) (granted) },
        ))
    }

    async fn found(&self, found: &Pending) -> Markup {
        let has_more = found.count > self.number * PAGE;
        let list = self.pending(&found.page, has_more).await;
        html! {
            @if found.may_lack_some { .notice { "This list may not be complete. A link from a card or a mail still opens its request." } }
            @if !self.search.is_empty() && found.count > 0 { p.soft { "Found " (text::counted(found.count, "pending request")) "." } }
            (list)
        }
    }

    /// One page of pending pauses.
    async fn pending(&self, pauses: &[Pause], has_more: bool) -> Markup {
        let (viewer, number) = (self.viewer, self.number);
        let rows = rows::pending(viewer, pauses, &self.path_of(number)).await;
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
                    } @else if !self.search.is_empty() {
                        (parts::empty("No pending requests match", "Each word must be in the request. Masked values are not searched."))
                    } @else {
                        (parts::empty("No requests are waiting", "When an agent asks for a decision, it appears here and in Slack."))
                    }
                }
                (parts::pager([
                    ((number > 1).then(|| self.path_of(number - 1)), "Sooner"),
                    (has_more.then(|| self.path_of(number + 1)), "Later"),
                ]))
            }
        }
    }

    async fn everything(&self) -> PageResult<Content> {
        let (viewer, here) = (self.viewer, self.path_of(self.number));
        let (gate, caller) = (&viewer.gate, &viewer.caller);
        let backlog = gate.pauses().backlog().await?;
        if !self.search.is_empty() {
            let found = gate
                .pauses()
                .search_pending(caller, &self.search, self.window());
            return Ok(("Inbox", backlog.pending, self.found(&found.await?).await));
        }
        let failed = PauseFilter {
            handback: Some(HandbackState::Failed),
            ..PauseFilter::default()
        };
        let (mut waiting, (holds, has_more_holds), mut failed) = tokio::try_join!(
            gate.pauses().by_deadline(self.window().0, PAGE + 1),
            gate.runs().open_ended_holds(caller, MOST_LISTED),
            gate.pauses().list(caller, failed, None, MOST_LISTED),
        )?;
        let grants = gate.pauses().grants(caller).await?;
        let granted = grants::section(viewer, "Grants in force", &grants).await;
        let has_more = waiting.len() > PAGE;
        waiting.truncate(PAGE);
        let pending = self.pending(&waiting, has_more).await;
        let holds = rows::pending(viewer, &holds, &here).await;
        (failed.items).retain(|pause| !pause.state.is_void());
        let undelivered = rows::failed(viewer, &failed.items, &here).await;

        let content = html! {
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
            @if !holds.is_empty() || has_more_holds {
                section {
                    h2 { "On hold, with no deadline" }
                    @if !holds.is_empty() { .card { ul.rows { @for row in &holds { (row.markup) } } } }
                    @if has_more_holds { p.hint { a href="/console/runs?state=held" { "See all held runs" } } }
                }
            }
            @if !undelivered.is_empty() || backlog.failed > 0 {
                section #failed {
                    h2 { "Decided, but the agent did not get it" }
                    .card { ul.rows { @for row in &undelivered { (row) } } }
                    @if failed.next_cursor.is_some() {
                        p.hint { "These are the newest. " a href="/console/audit?event=handback.failed" { "See all in the audit log" } }
                    }
                }
            }
        };
        Ok(("Inbox", backlog.pending, content))
    }
}
