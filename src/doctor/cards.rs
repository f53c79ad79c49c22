//! Has Slack judge one of every card and view. They are made of sample data, and none is posted.

use super::checker::{Checker, patiently, with_hint};
use crate::slack::{Class, samples};

const SUBJECT: &str = "cards";

impl Checker<'_> {
    pub async fn check_cards(&mut self) {
        let samples = match samples::all() {
            Ok(samples) => samples,
            Err(error) => return self.report.fail(SUBJECT, format!("no samples: {error}")),
        };
        let mut has_refusals = false;
        for sample in &samples {
            match patiently(async || self.api.validate(sample.kind, &sample.payload).await).await {
                Ok(()) => {}
                Err(failure) if failure.class == Class::Rejected => {
                    has_refusals = true;
                    self.report
                        .fail(SUBJECT, format!("{}: {failure}", sample.name));
                }
                Err(failure) => {
                    let why = match failure.class.is_transient() {
                        true => with_hint(&failure),
                        false => format!("blocks.validate answered {}", failure.code),
                    };
                    return self
                        .report
                        .warn(SUBJECT, format!("not checked, since {why}"));
                }
            }
        }
        if !has_refusals {
            let finding = format!("Slack accepts all {} kinds of card and view", samples.len());
            self.report.ok(SUBJECT, finding);
        }
    }
}
