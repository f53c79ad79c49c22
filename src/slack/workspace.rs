//! Which workspace is ours, and whether Slack takes our calls.

use std::{sync::Arc, time::Duration};

use tokio::time::{Instant, timeout};

use super::{
    Bot,
    failure::{Class, Failure},
    installation::Installation,
    wording::hints,
};
use crate::gate;

const NOTE: (&str, &str) = ("slack", "workspace");
const PROBE_WHEN_HEALTHY: Duration = Duration::from_secs(60);
const PROBE_WHEN_FAILING: Duration = Duration::from_secs(3);
/// How much of a click's three seconds `auth.test` may have.
const CLICK_TIMEOUT: Duration = Duration::from_secs(1);

impl Bot {
    /// `None` if Slack has never said, and cannot now.
    pub(super) async fn installation(&self) -> gate::Result<Option<Installation>> {
        if self.api.known_installation().load().is_none() {
            let noted = self
                .gate
                .shared()
                .cached_note(NOTE.0, NOTE.1)
                .await?
                .map(Arc::new);
            (self.api.known_installation()).rcu(|known| known.clone().or(noted.clone()));
        }
        let asked = timeout(CLICK_TIMEOUT, self.api.installation()).await;
        Ok(asked.ok().and_then(Result::ok))
    }

    /// Keeps the `slack` component's report, and the note of our workspace, up to date.
    pub(super) async fn watch_slack(&self) {
        self.gate.report("slack", false, "not checked yet");
        let mut health = self.api.health();
        let (mut noted, mut reported) = (None, None);
        loop {
            let (token, asked) = (self.gate.config().slack.bot_token.clone(), Instant::now());
            let answer = self.api.auth_test().await;
            let expires_in = answer
                .as_ref()
                .ok()
                .and_then(|(_, it)| it["expires_in"].as_u64());
            loop {
                let known = self.api.known_installation().load_full();
                if answer.is_ok() && known != noted {
                    let stored = self
                        .gate
                        .shared()
                        .set_note(NOTE.0, NOTE.1, known.as_deref())
                        .await;
                    noted = known.clone().filter(|_| stored.is_ok());
                }
                let failure = health.borrow_and_update().clone();
                let is_healthy = failure.is_none() && answer.is_ok();
                // Until the workspace is known, every click is refused, however well posts go.
                let is_unknown = known.is_none() && self.gate.config().slack.team_id.is_none();
                let failure = failure.or_else(|| answer.clone().err().filter(|_| is_unknown));
                let problem = failure.map(|failure| failure.to_string());
                let problem = problem.or_else(|| self.workspace_mismatch());
                let problem = problem.or_else(|| expires_in.map(|_| hints::token_expires()));
                if reported.as_ref() != Some(&problem) {
                    self.report_slack(problem.as_deref());
                    reported = Some(problem);
                }
                let rest = match &answer {
                    Err(Failure {
                        class: Class::Throttled(wait),
                        ..
                    }) => *wait,
                    _ if is_healthy => PROBE_WHEN_HEALTHY,
                    _ => PROBE_WHEN_FAILING,
                };
                if asked.elapsed() >= rest || token != self.gate.config().slack.bot_token {
                    break;
                }
                let _ = timeout(Duration::from_secs(1), health.changed()).await;
            }
        }
    }

    fn workspace_mismatch(&self) -> Option<String> {
        let written = self.gate.config().slack.team_id.clone()?;
        let known = self.api.known_installation().load_full()?;
        (!known.agrees_with(&written)).then(|| hints::wrong_team(&written, &known.team_id))
    }

    fn report_slack(&self, problem: Option<&str>) {
        if let Some(error) = problem {
            tracing::warn!(error, "Slack is not usable");
        }
        let detail = problem.unwrap_or("connected");
        self.gate.report("slack", problem.is_none(), detail);
    }
}
