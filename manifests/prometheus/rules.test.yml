# promtool test rules rules.test.yml. Samples are a minute apart.
rule_files: [rules.yml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - series: up{job="pausegate",instance="a"}
        values: 1x5 0x20
      - series: up{job="pausegate",instance="b"}
        values: 1x10 0x15
    alert_rule_test:
      - alertname: PausegateDown
        eval_time: 9m # one replica is left
        exp_alerts: []
      - alertname: PausegateDown
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: pausegate, severity: critical}
            exp_annotations:
              summary: No replica of Pausegate answers.
              runbook_url: runbooks/service.md#no-replica-answers

  - interval: 1m
    input_series:
      - series: pausegate_component_up{job="pausegate",instance="a",component="redis"}
        values: 1x10 1x10
      - series: pausegate_component_up{job="pausegate",instance="b",component="redis"}
        values: 1 1 0 1x7 0x10
    alert_rule_test:
      - alertname: PausegateRedisUnavailable
        eval_time: 2m # a failover is over within the minute
        exp_alerts: []
      - alertname: PausegateRedisUnavailable
        eval_time: 14m
        exp_alerts:
          - exp_labels: {job: pausegate, severity: critical}
            exp_annotations:
              summary: A replica cannot store anything, and answers 503.
              runbook_url: runbooks/redis.md#redis-is-unavailable

  - interval: 1m
    input_series:
      - series: pausegate_component_up{job="pausegate",instance="a",component="redis"}
        values: 0x10 1x10
      - series: pausegate_component_up{job="pausegate",instance="a",component="workers"}
        values: 0x21
    alert_rule_test:
      - alertname: PausegateWorkerStopped
        eval_time: 9m # Redis is away
        exp_alerts: []
      - alertname: PausegateWorkerStopped
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: pausegate, severity: critical}
            exp_annotations:
              summary: A background worker of a replica has crashed or stalled.
              runbook_url: runbooks/service.md#a-worker-has-stopped

  - interval: 1m
    input_series:
      - series: pausegate_redis_errors_total{job="pausegate",instance="a"}
        values: 0 0 40x28 41+5x30
    alert_rule_test:
      - alertname: PausegateRedisErrors
        eval_time: 14m # one burst of errors
        exp_alerts: []
      - alertname: PausegateRedisErrors
        eval_time: 45m
        exp_alerts:
          - exp_labels: {job: pausegate, severity: warning}
            exp_annotations:
              summary: Redis keeps refusing commands or timing out. It may be full.
              runbook_url: runbooks/redis.md#redis-is-full-or-slow

  - interval: 1m
    input_series:
      - series: pausegate_pending_oldest_age_seconds{job="pausegate",instance="a"}
        values: 0+60x150
      - series: pausegate_pending_oldest_age_seconds{job="pausegate",instance="b"}
        values: 0+60x150
    alert_rule_test:
      - alertname: PausegateRequestWaiting
        eval_time: 119m # under two hours, however many replicas report it
        exp_alerts: []
      - alertname: PausegateRequestWaiting
        eval_time: 121m
        exp_alerts:
          - exp_labels: {job: pausegate, severity: warning}
            exp_annotations:
              summary: A request has waited 2h 1m 0s for a decision.
              runbook_url: runbooks/requests.md#an-approval-is-stuck

  - interval: 1m
    input_series:
      - series: pausegate_stale_rejections_total{job="pausegate",instance="a"}
        values: 0x5 1x80 0x20
      - series: pausegate_stale_rejections_total{job="pausegate",instance="b"}
        values: 0x106
    alert_rule_test:
      - alertname: PausegateStaleRejections
        eval_time: 95m # an hour later, and across a restart
        exp_alerts: []
      - alertname: PausegateStaleRejections
        eval_time: 7m
        exp_alerts:
          - exp_labels: {job: pausegate, severity: warning}
            exp_annotations:
              summary: Requests expired with no decision in the last hour.
              runbook_url: runbooks/requests.md#requests-expired

  - interval: 1m
    input_series:
      - series: pausegate_component_up{job="pausegate",instance="a",component="slack_socket"}
        values: 1x20 0x9 1x80
      - series: pausegate_slack_calls_total{job="pausegate",instance="a",method="chat.postMessage"}
        values: 0+10x111
      - series: pausegate_slack_errors_total{job="pausegate",instance="a",method="chat.postMessage",class="unclear"}
        values: 0+1x50 60+10x29 350x30
      - series: pausegate_slack_errors_total{job="pausegate",instance="a",method="chat.postMessage",class="setup"}
        values: 0x95 2+2x15
    alert_rule_test:
      - alertname: PausegateSlackFailing
        eval_time: 19m # one call in ten fails
        exp_alerts: []
      - alertname: PausegateSlackFailing
        eval_time: 28m
        exp_alerts: &SlackFailing
          - exp_labels: {job: pausegate, severity: critical}
            exp_annotations:
              summary: Slack is out of reach, or refuses our calls.
              runbook_url: runbooks/slack.md#slack-is-failing
      - alertname: PausegateSlackFailing
        eval_time: 70m
        exp_alerts: *SlackFailing
      - alertname: PausegateSlackFailing
        eval_time: 105m
        exp_alerts: *SlackFailing

  - interval: 1m
    input_series:
      - series: pausegate_queue_depth{job="pausegate",instance="a",class="post"}
        values: 60x20 500x20
      - series: pausegate_queue_depth{job="pausegate",instance="b",class="post"}
        values: 60x20 500x20
    alert_rule_test:
      - alertname: PausegateQueueBacklog
        eval_time: 19m # two replicas report the same 60 jobs
        exp_alerts: []
      - alertname: PausegateQueueBacklog
        eval_time: 38m
        exp_alerts:
          - exp_labels: {job: pausegate, severity: warning, class: "post"}
            exp_annotations:
              summary: Over 100 post jobs have been waiting for 15 minutes.
              runbook_url: runbooks/service.md#the-queue-is-backed-up

  - interval: 1m
    input_series:
      - series: pausegate_handback_oldest_age_seconds{job="pausegate",instance="a"}
        values: 0+60x30
      - series: pausegate_handback_oldest_age_seconds{job="pausegate",instance="b"}
        values: 0+60x30
    alert_rule_test:
      - alertname: PausegateHandbackStuck
        eval_time: 14m # under 15 minutes
        exp_alerts: []
      - alertname: PausegateHandbackStuck
        eval_time: 16m
        exp_alerts:
          - exp_labels: {job: pausegate, severity: warning}
            exp_annotations:
              summary: A decision has waited 16m 0s for its agent.
              runbook_url: runbooks/requests.md#a-hand-back-is-stuck

  - interval: 1m
    input_series:
      - series: pausegate_handbacks_failed{job="pausegate",instance="a"}
        values: 3x70 4x10
      - series: pausegate_handbacks_failed{job="pausegate",instance="b"}
        values: 3x70 4x10
    alert_rule_test:
      - alertname: PausegateHandbackFailed
        eval_time: 69m # old failures
        exp_alerts: []
      - alertname: PausegateHandbackFailed
        eval_time: 72m
        exp_alerts:
          - exp_labels: {job: pausegate, severity: warning}
            exp_annotations:
              summary: A decision was given up on in the last hour, and its agent has not acted on it.
              runbook_url: runbooks/requests.md#a-hand-back-was-given-up

  - interval: 1m
    input_series:
      - series: pausegate_expiry_lag_seconds_bucket{job="pausegate",instance="a",le="1"}
        values: 0+5x20 100x20
      - series: pausegate_expiry_lag_seconds_bucket{job="pausegate",instance="a",le="10"}
        values: 0+5x20 100x20
      - series: pausegate_expiry_lag_seconds_bucket{job="pausegate",instance="a",le="60"}
        values: 0+5x41
      - series: pausegate_expiry_lag_seconds_bucket{job="pausegate",instance="a",le="+Inf"}
        values: 0+5x41
    alert_rule_test:
      - alertname: PausegateExpiryLate
        eval_time: 19m # within a second
        exp_alerts: []
      - alertname: PausegateExpiryLate
        eval_time: 35m
        exp_alerts:
          - exp_labels: {job: pausegate, severity: warning}
            exp_annotations:
              summary: Overdue requests are rejected more than 10 seconds late.
              runbook_url: runbooks/service.md#deadlines-are-enforced-late

  - interval: 1m
    input_series:
      - series: pausegate_audit_unsealed{job="pausegate",instance="a"}
        values: 4 9 2 7 3 8 1 6 4 9 2 7 3 8 1 2x15 0x9 30000-100x15
    alert_rule_test:
      - alertname: PausegateAuditUnsealed
        eval_time: 14m # entries come and go
        exp_alerts: []
      - alertname: PausegateAuditUnsealed
        eval_time: 28m
        exp_alerts: &AuditUnsealed
          - exp_labels: {job: pausegate, severity: critical}
            exp_annotations:
              summary: Audit entries are not reaching the signed chain.
              runbook_url: runbooks/audit.md#entries-are-not-being-sealed
      - alertname: PausegateAuditUnsealed
        eval_time: 50m
        exp_alerts: *AuditUnsealed

  - interval: 1m
    input_series:
      - series: pausegate_audit_archive_lag_seconds{job="pausegate",instance="a"}
        values: 0+60x140 0x40
      - series: pausegate_component_up{job="pausegate",instance="a",component="archive"}
        values: 1x150 0x30
    alert_rule_test:
      - alertname: PausegateArchiveBehind
        eval_time: 80m # a segment is filling
        exp_alerts: []
      - alertname: PausegateArchiveBehind
        eval_time: 138m
        exp_alerts: &ArchiveBehind
          - exp_labels: {job: pausegate, severity: warning}
            exp_annotations:
              summary: Audit entries are not reaching the archive.
              runbook_url: runbooks/audit.md#the-archive-is-behind
      - alertname: PausegateArchiveBehind
        eval_time: 170m
        exp_alerts: *ArchiveBehind

  - interval: 1m
    input_series:
      - series: pausegate_integrity_failures_total{job="pausegate",instance="a"}
        values: 0x10 1x10
    alert_rule_test:
      - alertname: PausegateIntegrityFailure
        eval_time: 9m # no failure
        exp_alerts: []
      - alertname: PausegateIntegrityFailure
        eval_time: 12m
        exp_alerts:
          - exp_labels: {job: pausegate, severity: critical}
            exp_annotations:
              summary: A record in Redis failed its integrity check. Either a signing key is missing, or someone wrote to Redis.
              runbook_url: runbooks/audit.md#a-record-fails-its-integrity-check

  - interval: 1m
    input_series:
      - series: pausegate_component_up{job="pausegate",instance="a",component="config"}
        values: 1 0 0 0 1x6 0x10
      - series: pausegate_component_up{job="pausegate",instance="b",component="config"}
        values: 1x21
    alert_rule_test:
      - alertname: PausegateConfigRejected
        eval_time: 3m # a slip that is soon fixed
        exp_alerts: []
      - alertname: PausegateConfigRejected
        eval_time: 18m
        exp_alerts:
          - exp_labels: {job: pausegate, severity: warning}
            exp_annotations:
              summary: A replica refused its new config. The old one is in force, and a restart would fail.
              runbook_url: runbooks/service.md#a-config-was-refused

  - interval: 1m
    input_series:
      - series: pausegate_component_up{job="pausegate",instance="a",component="harbor:prod"}
        values: 1x10 0x10
      - series: pausegate_component_up{job="pausegate",instance="a",component="harbor:test"}
        values: 1x21
    alert_rule_test:
      - alertname: PausegateHarborDown
        eval_time: 9m # connected
        exp_alerts: []
      - alertname: PausegateHarborDown
        eval_time: 18m
        exp_alerts:
          - exp_labels: {job: pausegate, severity: warning, component: "harbor:prod"}
            exp_annotations:
              summary: The bridge harbor:prod cannot reach its runtime.
              runbook_url: runbooks/service.md#harbor-is-out-of-reach

  - interval: 1m
    input_series:
      - series: pausegate_over_limit_total{job="pausegate",instance="a",limit="stored"}
        values: 0x5 1x30
    alert_rule_test:
      - alertname: PausegateKeyRefused
        eval_time: 7m
        exp_alerts:
          - exp_labels: {job: pausegate, limit: stored, severity: critical}
            exp_annotations:
              summary: A key gets 429 at the limit stored. The log says which, and why.
              runbook_url: runbooks/redis.md#a-key-is-running-out-of-room
      - alertname: PausegateKeyRefused
        eval_time: 30m
        exp_alerts: []
