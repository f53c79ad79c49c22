//! The doctor's checks of the archive, and of how long Redis's memory will last.

use std::time::Duration;

use pausegate_wire::words::count;

use super::report::Report;
use crate::{
    audit_log::{AuditLog, Growth},
    config::Config,
    store::Store,
};

const MIB: f64 = 1024.0 * 1024.0;
/// A Redis that will be full sooner than this is worth a warning.
const FEW_DAYS: f64 = 90.0;

pub(super) async fn check(config: &Config, store: &Store, report: &mut Report) {
    let log = match AuditLog::new(config, store) {
        Ok(log) => log,
        Err(error) => return report.fail("config", error),
    };
    let is_archived = match &config.archive {
        None => {
            let advice = "there is none, so the audit log grows in Redis until every request is \
                          refused. Add [archive] with a folder or a bucket as its url";
            report.warn("archive", advice);
            false
        }
        Some(archive) => {
            let mut probed = log.probe_archive().await;
            if probed.is_ok() && store.ping().await.is_ok() {
                probed = log.check_shared(&mut 0).await;
            }
            match &probed {
                Ok(()) => report.ok(
                    "archive",
                    format!("{} can be written and read", archive.url),
                ),
                Err(error) => report.fail("archive", error),
            }
            probed.is_ok()
        }
    };
    // The checks of Redis have reported why either of these would fail.
    let (Ok(facts), Ok(false)) = (store.check_server().await, store.needs_upgrade().await) else {
        return;
    };
    check_budgets(config, store, report).await;
    let growth = match log.growth().await {
        Ok(growth) => growth,
        Err(error) => return report.warn("room", format!("the log's growth is unknown. {error}")),
    };
    match outlook((facts.used_memory, facts.max_memory), growth, is_archived) {
        (finding, true) => report.warn("room", finding),
        (finding, false) => report.ok("room", finding),
    }
}

/// Keys get 429 well before Redis is full, so its memory alone does not show that they are close.
async fn check_budgets(config: &Config, store: &Store, report: &mut Report) {
    let room = match store.room(config.limits.stored).await {
        Ok(room) => room,
        Err(error) => return report.warn("room", format!("the keys' use is unknown. {error}")),
    };
    let keys =
        (room.keys.iter()).map(|(key, usage)| (format!("the key {key}"), room.used_by(usage)));
    let all = ("all keys together".into(), room.used_by_all());
    for (who, used) in keys.chain([all]).filter(|(_, used)| *used > 80.0) {
        let advice = format!(
            "{used:.0}% of the room for {who} is taken, and at 100% new requests get 429. See \
             `pausegate storage usage`"
        );
        report.warn("room", advice);
    }
}

/// The finding, and whether it is a worry.
fn outlook((used, most): (u64, u64), growth: Option<Growth>, is_archived: bool) -> (String, bool) {
    let mut finding = format!("Redis uses {:.0} MiB", used as f64 / MIB);
    finding += &match most {
        0 => ", with no maxmemory".into(),
        most => format!(" of {:.0}", most as f64 / MIB),
    };
    let mut is_worry = most > 0 && used > most / 5 * 4;
    let Some(Growth { bytes_a_day, span }) = growth.filter(|it| it.bytes_a_day > 0.0) else {
        return (
            finding + ". Too little is logged yet to tell how long it will last",
            is_worry,
        );
    };
    let (span, a_day) = (roughly(span), bytes_a_day / MIB);
    finding += &format!(". Going by the last {span}, the audit log adds {a_day:.1} MiB a day");
    let days = most.saturating_sub(used) as f64 / bytes_a_day;
    let left = roughly(Duration::try_from_secs_f64(days * 86_400.0).unwrap_or(Duration::MAX));
    finding += &match (most, is_archived) {
        (0, true) => ", which the archive takes".into(),
        (0, false) => ", for as long as the machine has memory".into(),
        (_, true) => {
            format!(", which the archive takes. Without it, Redis would last about {left}")
        }
        (_, false) => {
            is_worry |= days < FEW_DAYS;
            format!(", so Redis will last about {left}")
        }
    };
    (finding, is_worry)
}

fn roughly(time: Duration) -> String {
    let units = [(365 * 86_400, "year"), (86_400, "day"), (3600, "hour")];
    let fitting = units
        .into_iter()
        .find(|(seconds, _)| time.as_secs() / 2 >= *seconds);
    let (seconds, unit) = fitting.unwrap_or((60, "minute"));
    count(
        usize::try_from(time.as_secs() / seconds).unwrap_or(usize::MAX),
        unit,
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_left_is_divided_by_a_days_growth() {
        let said = |used: u64, is_archived| {
            let span = Duration::from_secs(7 * 86_400);
            let growth = Growth {
                bytes_a_day: 40.0 * MIB,
                span,
            };
            outlook((used << 20, 1024 << 20), Some(growth), is_archived)
        };
        let expected = "Redis uses 224 MiB of 1024. Going by the last 7 days, the audit log adds 40.0 \
                        MiB a day, so Redis will last about 20 days";
        assert_eq!(said(224, false), (expected.into(), true));
        assert!(!said(224, true).1 && said(1004, true).1);
        assert!(said(1004, true).0.ends_with("would last about 12 hours"));
    }
}
