//! Looking at the workspace, and waiting for it to change.

use std::time::Duration;

use super::{errors::TimedOut, handle::StandIn, messages::Message, view::View, workspace::Call};

impl StandIn {
    /// The messages that pass a test, oldest first: posts, replies and ephemeral ones alike.
    pub fn messages(&self, wanted: impl Fn(&Message) -> bool) -> Vec<Message> {
        let workspace = self.workspace();
        let all = workspace.messages.iter();
        all.filter(|message| wanted(message)).cloned().collect()
    }

    /// The newest `limit` messages that pass a test, oldest first.
    pub fn latest(&self, limit: usize, wanted: impl Fn(&Message) -> bool) -> Vec<Message> {
        let workspace = self.workspace();
        let found = workspace.messages.iter().rev().filter(|it| wanted(it));
        let mut found: Vec<_> = found.take(limit).cloned().collect();
        found.reverse();
        found
    }

    /// A message as it now stands.
    pub fn message(&self, ts: &str) -> Option<Message> {
        self.workspace().messages.get(ts).cloned()
    }

    /// The posts whose metadata names this pause, oldest first.
    pub fn cards(&self, pause_id: &str) -> Vec<Message> {
        let workspace = self.workspace();
        let about = workspace.messages.about(pause_id);
        about.filter(|it| it.is_post()).cloned().collect()
    }

    pub fn replies(&self, parent: &Message) -> Vec<Message> {
        self.messages(|message| message.thread_ts.as_ref() == Some(&parent.ts))
    }

    pub fn ephemerals(&self, user: &str) -> Vec<Message> {
        self.messages(|message| message.only_for.as_deref() == Some(user))
    }

    /// The messages that notified this person when they were posted.
    pub fn notifications(&self, user: &str) -> Vec<Message> {
        self.messages(|message| message.notified.iter().any(|id| id == user))
    }

    /// The topmost modal that this person has open.
    pub fn modal(&self, user: &str) -> Option<View> {
        self.workspace().modals.get(user)?.last().cloned()
    }

    pub fn home(&self, user: &str) -> Option<View> {
        self.workspace().homes.get(user).cloned()
    }

    /// Every call to a method so far, oldest first.
    pub fn calls(&self, method: &str) -> Vec<Call> {
        self.calls_where(|call| call.method == method)
    }

    /// The calls that broke one of Slack's rules. Injected faults are not among them.
    pub fn refused(&self) -> Vec<Call> {
        self.calls_where(|call| call.error.is_some() && !call.injected)
    }

    fn calls_where(&self, wanted: impl Fn(&Call) -> bool) -> Vec<Call> {
        let workspace = self.workspace();
        let calls = workspace.calls.iter();
        calls.filter(|call| wanted(call)).cloned().collect()
    }

    /// Waits for any message, old or new, that passes a test.
    pub async fn wait_message(
        &self,
        wanted: impl Fn(&Message) -> bool,
    ) -> Result<Message, TimedOut> {
        let mut cursor = 0;
        self.wait_for("the message", || {
            let workspace = self.workspace();
            let mut saved = workspace.messages.saved_since(&mut cursor);
            saved.find(|message| wanted(message)).cloned()
        })
        .await
    }

    /// Waits for a card of this pause that passes a test, and gives the newest such.
    pub async fn wait_card(
        &self,
        pause_id: &str,
        wanted: impl Fn(&Message) -> bool,
    ) -> Result<Message, TimedOut> {
        let look = || self.cards(pause_id).into_iter().rfind(&wanted);
        let what = format!("the card for {pause_id}");
        self.wait_for(&what, look).await
    }

    /// Waits until a message has changed from this copy.
    pub async fn wait_update(&self, old: &Message) -> Result<Message, TimedOut> {
        let look = || self.message(&old.ts).filter(|new| new.edits > old.edits);
        self.wait_for("an update", look).await
    }

    pub async fn wait_reply(
        &self,
        parent: &Message,
        wanted: impl Fn(&Message) -> bool,
    ) -> Result<Message, TimedOut> {
        self.wait_message(|it| it.thread_ts.as_ref() == Some(&parent.ts) && wanted(it))
            .await
    }

    /// Waits for this person's next unread ephemeral message, and marks it read.
    pub async fn next_ephemeral(&self, user: &str) -> Result<Message, TimedOut> {
        self.wait_for(&format!("an ephemeral message for {user}"), || {
            let mut workspace = self.workspace();
            let read = workspace.read_up_to.get(user);
            let unread =
                |it: &&Message| it.only_for.as_deref() == Some(user) && Some(&it.ts) > read;
            let next = workspace.messages.iter().find(unread)?.clone();
            workspace.read_up_to.insert(user.into(), next.ts.clone());
            Some(next)
        })
        .await
    }

    pub async fn wait_modal(
        &self,
        user: &str,
        wanted: impl Fn(&View) -> bool,
    ) -> Result<View, TimedOut> {
        let look = || self.modal(user).filter(&wanted);
        self.wait_for(&format!("the modal for {user}"), look).await
    }

    pub async fn wait_home(
        &self,
        user: &str,
        wanted: impl Fn(&View) -> bool,
    ) -> Result<View, TimedOut> {
        let look = || self.home(user).filter(&wanted);
        self.wait_for(&format!("the Home of {user}"), look).await
    }

    /// Waits until a method has been called this many times, and gives all of its calls.
    pub async fn wait_calls(&self, method: &str, count: usize) -> Result<Vec<Call>, TimedOut> {
        let (mut cursor, mut seen) = (0, 0);
        self.wait_for(&format!("{count} calls to {method}"), || {
            let workspace = self.workspace();
            let new = workspace.calls.iter().skip(cursor);
            seen += new.filter(|call| call.method == method).count();
            cursor = workspace.calls.len();
            (seen >= count).then_some(())
        })
        .await?;
        Ok(self.calls(method))
    }

    /// Runs `look` now and after each change to the workspace, until it finds something.
    pub async fn wait_for<T>(
        &self,
        what: &str,
        look: impl FnMut() -> Option<T>,
    ) -> Result<T, TimedOut> {
        let patience = self.workspace().settings.patience;
        let found = self.watch(patience, look).await;
        found.ok_or_else(|| TimedOut(what.to_owned()))
    }

    /// A number that rises with every change.
    pub fn version(&self) -> u64 {
        *self.shared.version.borrow()
    }

    pub(crate) async fn watch<T>(
        &self,
        patience: Duration,
        mut look: impl FnMut() -> Option<T>,
    ) -> Option<T> {
        let mut changes = self.shared.version.subscribe();
        let watching = tokio::time::timeout(patience, async {
            loop {
                if let Some(found) = look() {
                    return Some(found);
                }
                changes.changed().await.ok()?;
            }
        });
        let stopped = &self.shared.stopped;
        stopped.run_until_cancelled(watching).await?.ok()?
    }
}
