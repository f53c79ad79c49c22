//! An installation with the stand-in provider, and the steps of signing in at it.

use pausegate_sandbox::provider::{AUDITORS, CLIENT_ID, OPERATORS, Provider, Statement};

use super::browser::{Browser, Page};
use crate::harness::*;

pub const START: &str = "/console/oidc/start";

/// Carol is an operator and Dana an auditor, each by a group.
pub async fn start(setup: Setup) -> (App, Provider) {
    let mut app = setup.prepare().await;
    let provider = Provider::start(app.slack.clone(), 0).await.unwrap();
    let settings = format!(
        "public_url = '{}'\n[console.oidc]\nissuer = '{}'\nclient_id = '{CLIENT_ID}'\n\
         client_secret = '{}'\noperators = ['{OPERATORS}']\nauditors = ['{AUDITORS}']",
        app.url(0),
        provider.issuer(),
        provider.client_secret(),
    );
    app.rewrite_config(|setup| setup.toml(&settings));
    for replica in 0..app.replica_count() {
        app.restart(replica).await;
    }
    (app, provider)
}

impl Browser {
    /// Signed in as the person with this Slack id.
    pub async fn of_person(app: &App, provider: &Provider, user: &str) -> Self {
        let mut browser = Self::new(app);
        let page = browser.round(provider, START, user, |_| ()).await;
        assert_eq!(page.redirect(), "/console");
        browser
    }

    /// Goes from `path` to the provider, signs in there, and gives the path that it sends us back to.
    pub async fn go_out(
        &mut self,
        provider: &Provider,
        path: &str,
        user: &str,
        edit: impl FnOnce(&mut Statement),
    ) -> String {
        let sent = self.visit(path).await;
        let back = provider.authorize(sent.redirect(), user, edit).unwrap();
        back[url::Position::BeforePath..].to_owned()
    }

    /// The same, and comes back.
    pub async fn round(
        &mut self,
        provider: &Provider,
        path: &str,
        user: &str,
        edit: impl FnOnce(&mut Statement),
    ) -> Page {
        let back = self.go_out(provider, path, user, edit).await;
        self.visit(&back).await
    }

    pub async fn is_signed_in(&self) -> bool {
        self.get("/console").await.reply.status == 200
    }
}
