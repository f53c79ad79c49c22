//! The checks of `[console.oidc]`. Nobody is signed in by them.

use pausegate_wire::time::Time;

use crate::{
    config::Config,
    console::{CALLBACK, Challenge, Provider, Trouble},
    doctor::report::Report,
};

const SUBJECT: &str = "sign-in";

pub async fn check(config: &Config, report: &mut Report) {
    let Some((oidc, callback)) = config
        .console
        .oidc
        .as_ref()
        .zip(config.console_url(CALLBACK))
    else {
        return;
    };
    let provider = match Provider::discover(oidc).await {
        Ok(provider) => provider,
        Err(trouble) => {
            return report.fail(SUBJECT, format!("{trouble}. Check console.oidc.issuer"));
        }
    };
    let scopes = provider.scopes(oidc).join(" ");
    match provider.key_count() > 0 && provider.has_accepted_algorithm() {
        true => report.ok(
            SUBJECT,
            format!("{} answers, and is asked for: openid {scopes}", oidc.issuer),
        ),
        false => report.fail(
            SUBJECT,
            "the provider has no public key for its ID tokens: have it sign them with RS256",
        ),
    }

    // A provider checks the client before the code, so a made-up code shows whether it knows ours.
    let challenge = Challenge::new(Time::now());
    match provider
        .redeem(oidc, &callback, &challenge, "pausegate-doctor")
        .await
        .map(drop)
    {
        Err(Trouble::Declined(name)) if name == "invalid_grant" || name == "invalid_code" => {
            report.ok(
                SUBJECT,
                format!(
                    "the client is accepted. The provider must list the redirect address {callback}"
                ),
            );
        }
        Err(Trouble::Declined(name)) if name.contains("client") => {
            report.fail(
                SUBJECT,
                format!("the provider says {name}: check console.oidc.client_id and client_secret"),
            );
        }
        Err(trouble @ Trouble::Unusable(_)) => report.fail(SUBJECT, trouble),
        Err(trouble) => report.warn(
            SUBJECT,
            format!("the client's secret could not be checked, as {trouble}. Try signing in"),
        ),
        Ok(()) => report.fail(
            SUBJECT,
            "the provider gave tokens for a made-up code: do not use it",
        ),
    }

    if oidc.operators.is_empty() && oidc.auditors.is_empty() && !config.console.token_sign_in {
        report.warn(
            SUBJECT,
            "only approvers can sign in: list console.oidc.operators or auditors",
        );
    }
    for route in &config.routes {
        if let Some(acr) = route
            .acr
            .as_ref()
            .filter(|acr| provider.offers_acr(acr) == Some(false))
        {
            let hint = format!(
                "the provider does not list the acr {acr}, so nobody may be able to approve"
            );
            report.warn(&format!("route {}", route.name), hint);
        }
    }
}
