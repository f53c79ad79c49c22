//! The `HELP` line of each metric.

use metrics::{describe_counter, describe_gauge, describe_histogram};

pub fn describe_all() {
    describe_gauge!(
        "pausegate_pending",
        "Pending pauses, operators' holds included"
    );
    describe_gauge!(
        "pausegate_pending_oldest_age_seconds",
        "How long the oldest pending pause has waited"
    );
    describe_gauge!(
        "pausegate_handbacks_undelivered",
        "Resolved pauses that their agent has not acknowledged"
    );
    describe_gauge!(
        "pausegate_handback_oldest_age_seconds",
        "Time since the oldest undelivered hand-back was resolved"
    );
    describe_gauge!(
        "pausegate_handbacks_failed",
        "Retained hand-backs that were given up, other than by the cancelling of a run"
    );
    describe_gauge!(
        "pausegate_redis_used_bytes",
        "Redis's memory that counts against its limit"
    );
    describe_gauge!("pausegate_redis_max_bytes", "Redis's maxmemory, or 0");
    describe_gauge!("pausegate_queue_depth", "Jobs that are due");
    describe_gauge!(
        "pausegate_audit_unsealed",
        "Audit entries that are not yet in the chain"
    );
    describe_gauge!(
        "pausegate_audit_archive_lag_seconds",
        "Age of the oldest audit entry that is not archived"
    );
    describe_gauge!(
        "pausegate_component_up",
        "Whether a component of this replica works"
    );
    describe_gauge!(
        "pausegate_remembered_people",
        "People in the remembered directory"
    );
    describe_counter!("pausegate_outcomes_total", "Resolved pauses");
    describe_counter!("pausegate_stale_rejections_total", "Pauses that expired");
    describe_histogram!(
        "pausegate_time_to_decide_seconds",
        "Time from a request to a person's decision"
    );
    describe_histogram!(
        "pausegate_expiry_lag_seconds",
        "Time from a deadline to its rejection"
    );
    describe_counter!(
        "pausegate_rollbacks_total",
        "Rollbacks of Redis that this replica recorded"
    );
    describe_counter!(
        "pausegate_audit_timestamp_failures_total",
        "Failed attempts to get a time stamp for the audit log"
    );
    describe_counter!("pausegate_events_total", "Audited events");
    describe_counter!(
        "pausegate_refusals_total",
        "Refused requests and decisions that were audited"
    );
    describe_counter!(
        "pausegate_unauthenticated_total",
        "Bad tokens and bad Slack signatures"
    );
    describe_counter!(
        "pausegate_over_limit_total",
        "Calls that got 429 for a limit of their key"
    );
    describe_counter!("pausegate_slack_calls_total", "Calls to Slack");
    describe_counter!("pausegate_slack_errors_total", "Calls to Slack that failed");
    describe_counter!(
        "pausegate_deliveries_total",
        "Attempts to deliver to a target"
    );
    describe_counter!("pausegate_emails_total", "Attempts to send an email");
    describe_counter!(
        "pausegate_harbor_unrouted_total",
        "Harbor pauses that were refused"
    );
    describe_counter!(
        "pausegate_redis_errors_total",
        "Commands that Redis refused or did not answer"
    );
    describe_counter!(
        "pausegate_integrity_failures_total",
        "Stored records that failed their check"
    );
}
