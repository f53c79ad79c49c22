//! Follows Harbor's events and joins them by token. An event may come twice, late or never.

use std::time::Duration;

use pausegate_agent::client::sse::{self, Frame};
use pausegate_wire::{backoff, time::Time};
use tokio::time::{Instant, sleep, timeout};

use super::{
    Bridge, Trouble,
    client::{Error, Login},
    ledger::{Consent, Record, fill},
    wire::{Event, Identity},
    wording::how_run_ended,
};
use crate::delivery::http;

const REQUESTED: &str = "pause.requested";
const RESUMED: &str = "pause.resumed";
const APPROVAL: &str = "tool.approval_requested";
const CONSENT: &str = "tool.auth_required";
const DROPPED: &str = "bus.dropped";
const PAUSE_EVENTS: [&str; 4] = [REQUESTED, RESUMED, APPROVAL, CONSENT];
const RUN_ENDS: [&str; 3] = ["task.completed", "task.failed", "task.cancelled"];

/// Three of Harbor's keep-alives.
const LONGEST_SILENCE: Duration = Duration::from_secs(45);
const FIRST_RETRY: Duration = Duration::from_millis(200);
const LONGEST_RETRY: Duration = Duration::from_secs(10);

impl Bridge<'_> {
    pub(super) async fn follow_stream(&self) {
        let (mut position, mut failures) = (self.ledger.position().await, 0);
        loop {
            let started = Instant::now();
            let ended = self.read_stream(&mut position).await;
            let Err(trouble) = ended else {
                position = 0;
                continue;
            };
            self.set_link(|link| link.is_attached = false);
            self.report("follow Harbor's events", &trouble);
            if started.elapsed() > LONGEST_RETRY {
                failures = 0;
            }
            sleep(backoff::exponential(failures, FIRST_RETRY, LONGEST_RETRY)).await;
            failures += 1;
        }
    }

    /// Returns `Ok` when a replay is wanted.
    async fn read_stream(&self, position: &mut u64) -> Result<(), Trouble> {
        let login = self.harbor.login()?;
        let types = [&PAUSE_EVENTS[..], &RUN_ENDS, &[DROPPED]].concat();
        let mut response = self.harbor.events(&login, &types, *position).await?;
        let (now, is_from_start) = (self.gate.now(), *position == 0);
        self.set_link(|link| {
            (link.is_attached, link.attached_at, link.heard_at) = (true, now, now);
            link.gaps += 1;
            link.replayed_at = is_from_start.then_some(now);
        });
        let mut parser = sse::Parser::default();
        loop {
            let chunk = tokio::select! {
                () = self.replay.notified() => return Ok(()),
                chunk = timeout(LONGEST_SILENCE, response.chunk()) => chunk,
            };
            let frames = match chunk {
                Ok(Ok(Some(chunk))) => parser.feed(&chunk).map_err(|error| error.to_string()),
                Ok(Ok(None)) => Err("Harbor ended the stream".into()),
                Ok(Err(error)) => Err(http::describe(error)),
                Err(_) => Err("the stream has gone silent".into()),
            };
            let (mut reached, mut has_a_run_ended) = (*position, false);
            for frame in frames.map_err(Error::Unclear)? {
                match frame {
                    Frame::Comment(text) if text.contains("replay_unavailable") => {
                        // Our place is too old, but what Harbor retains may tell that a run ended.
                        if !is_from_start {
                            return Ok(());
                        }
                        self.link.send_modify(|link| link.gaps += 1);
                    }
                    Frame::Comment(_) => {}
                    Frame::Event(event) => {
                        self.hear(&login, &event).await?;
                        has_a_run_ended |= RUN_ENDS.contains(&event.kind.as_str());
                        // The latest, not the highest: a restart of Harbor counts from 1 again.
                        let sequence = event.id.and_then(|id| id.parse().ok());
                        reached = sequence.unwrap_or(reached);
                    }
                }
            }
            // The ends are stored before our place moves past them, so that a crash loses none.
            if has_a_run_ended {
                self.current_records().await?;
            }
            if reached != *position {
                self.ledger.set_position(reached).await?;
                *position = reached;
            }
        }
    }

    async fn hear(&self, login: &Login, frame: &sse::Event) -> Result<(), Trouble> {
        let kind = frame.kind.as_str();
        let (is_about_pause, ends_run) = (PAUSE_EVENTS.contains(&kind), RUN_ENDS.contains(&kind));
        if !is_about_pause && !ends_run && kind != DROPPED {
            return Ok(());
        }
        let (event, now) = (Event::read(&frame.data), self.gate.now());
        let payload = &event.payload;
        let token = payload.token.as_ref().or(payload.pause_token.as_ref());
        match (token, &payload.task_id) {
            (Some(token), _) if is_about_pause => {
                if self.harbor.watches(login, &event.tenant) {
                    let learn = |record: &mut Record| record.learn(kind, &event, now);
                    self.ledger.update(token, learn).await?;
                }
            }
            (_, Some(run)) if ends_run => {
                let how = how_run_ended(kind, payload.error_code.as_deref());
                self.ended_runs.send_modify(|ended| ended.insert(run, how));
            }
            _ => {
                let bridge = self.name;
                tracing::warn!(bridge, kind, "an event was dropped or is unreadable");
                self.link.send_modify(|link| {
                    link.gaps += 1;
                    // By Harbor's time, so that a replay of this notice asks for no further one.
                    if kind == DROPPED {
                        link.dropped_at = link.dropped_at.max(event.occurred_at.or(Some(now)));
                    }
                });
                return Ok(());
            }
        }
        self.link.send_if_modified(|link| {
            link.heard_at = self.gate.now();
            false
        });
        Ok(())
    }
}

impl Record {
    fn learn(&mut self, kind: &str, event: &Event, now: Time) {
        let payload = &event.payload;
        if !self.was_listed {
            self.who = Identity {
                tenant: event.tenant.clone(),
                user: event.user.clone(),
                session: event.session.clone(),
            };
        }
        fill(&mut self.run, event.run.as_ref());
        match kind {
            REQUESTED => {
                fill(&mut self.reason, payload.reason.as_ref());
                self.paused_at = self.paused_at.or(event.occurred_at);
            }
            APPROVAL if self.args.is_none() => {
                fill(&mut self.tool, payload.tool.as_ref());
                fill(&mut self.why_gated, payload.reason.as_ref());
                self.tags = payload.tags.clone().unwrap_or_default();
                self.args = payload.args();
            }
            CONSENT if self.consent.is_none() => {
                self.consent = Some(Consent {
                    source: payload.source_name.clone(),
                    url: payload.authorize_url.clone(),
                    scopes: payload.scopes.clone().unwrap_or_default(),
                });
            }
            RESUMED => {
                self.end(payload.decision.as_ref(), now);
            }
            _ => {}
        }
    }
}
