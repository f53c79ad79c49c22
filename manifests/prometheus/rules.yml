# Gauges of the backlog are the same on every replica, so they take max. Counters take sum.
# One job is one installation. docs/observability.md says how to make the runbook paths into links.
groups:
  - name: pausegate
    rules:
      - alert: PausegateDown
        expr: absent(up{job="pausegate"} == 1)
        for: 2m
        labels:
          job: pausegate
          severity: critical
        annotations:
          summary: No replica of Pausegate answers.
          runbook_url: runbooks/service.md#no-replica-answers

      - alert: PausegateRedisUnavailable
        expr: min by (job) (pausegate_component_up{component="redis"}) == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: A replica cannot store anything, and answers 503.
          runbook_url: runbooks/redis.md#redis-is-unavailable

      - alert: PausegateWorkerStopped
        # Workers stall while Redis is away, which has its own alert.
        expr: >-
          min by (job) (
            pausegate_component_up{component="workers"}
            unless on (job, instance) pausegate_component_up{component="redis"} == 0
          ) == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: A background worker of a replica has crashed or stalled.
          runbook_url: runbooks/service.md#a-worker-has-stopped

      - alert: PausegateRedisErrors
        expr: sum by (job) (rate(pausegate_redis_errors_total[5m])) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: Redis keeps refusing commands or timing out. It may be full.
          runbook_url: runbooks/redis.md#redis-is-full-or-slow

      # With an archive, memory rises at first and then stays under a third, so a trend counts only
      # above that.
      - alert: PausegateRedisFilling
        expr: |
          max by (job) (
            (pausegate_redis_used_bytes / (pausegate_redis_max_bytes > 0) > 0.8)
            or
            (pausegate_redis_used_bytes / (pausegate_redis_max_bytes > 0) > 0.35
              and predict_linear(pausegate_redis_used_bytes[1d], 7 * 86400) > pausegate_redis_max_bytes)
          )
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: Redis is {{ $value | humanizePercentage }} full, and nearly out of room or due to be within a week.
          runbook_url: runbooks/redis.md#redis-is-filling-up

      # A key gets 429 at its budget or at half of Redis's memory, and all keys together at five
      # eighths, long before it is full.
      - alert: PausegateKeyFilling
        expr: |
          max by (job, key) (
            (pausegate_key_stored_bytes / ignoring (key) group_left pausegate_key_budget_bytes > 0.8)
            or
            (pausegate_key_stored_bytes / ignoring (key) group_left pausegate_key_budget_bytes > 0.2
              and predict_linear(pausegate_key_stored_bytes[1d], 3 * 86400)
                > ignoring (key) group_left pausegate_key_budget_bytes)
            or
            (pausegate_key_kept_bytes / ignoring (key) group_left () (pausegate_redis_max_bytes / 2 > 0) > 0.8)
            or
            (pausegate_key_kept_bytes / ignoring (key) group_left () (pausegate_redis_max_bytes / 2 > 0) > 0.2
              and predict_linear(pausegate_key_kept_bytes[1d], 3 * 86400)
                > ignoring (key) group_left pausegate_redis_max_bytes / 2)
            or
            label_replace(
              sum without (key) (pausegate_key_kept_bytes) / (5 / 8 * (pausegate_redis_max_bytes > 0)) > 0.8,
              "key", "(all together)", "", "")
          )
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: The key {{ $labels.key }} uses {{ $value | humanizePercentage }} of its budget, and is near its end or due there within three days.
          runbook_url: runbooks/redis.md#a-key-is-running-out-of-room

      - alert: PausegateKeyRefused
        expr: sum by (job, limit) (increase(pausegate_over_limit_total[15m])) > 0
        labels:
          severity: critical
        annotations:
          summary: A key gets 429 at the limit {{ $labels.limit }}. The log says which, and why.
          runbook_url: runbooks/redis.md#a-key-is-running-out-of-room

      - alert: PausegateRequestWaiting
        expr: max by (job) (pausegate_pending_oldest_age_seconds) > 2 * 3600
        labels:
          severity: warning
        annotations:
          summary: A request has waited {{ $value | humanizeDuration }} for a decision.
          runbook_url: runbooks/requests.md#an-approval-is-stuck

      - alert: PausegateStaleRejections
        expr: sum by (job) (increase(pausegate_stale_rejections_total[1h])) > 0
        labels:
          severity: warning
        annotations:
          summary: Requests expired with no decision in the last hour.
          runbook_url: runbooks/requests.md#requests-expired

      # The last part finds one channel that refuses its cards while the others take theirs.
      - alert: PausegateSlackFailing
        expr: |
          min by (job) (pausegate_component_up{component=~"slack|slack_socket"}) == 0
          or
          sum by (job) (rate(pausegate_slack_errors_total{class!="gone"}[10m]))
            / sum by (job) (rate(pausegate_slack_calls_total[10m])) > 0.5
          or
          sum by (job) (rate(pausegate_slack_errors_total{method="chat.postMessage", class="setup"}[3m])) > 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: Slack is out of reach, or refuses our calls.
          runbook_url: runbooks/slack.md#slack-is-failing

      - alert: PausegateQueueBacklog
        expr: max by (job, class) (pausegate_queue_depth) > 100
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: Over 100 {{ $labels.class }} jobs have been waiting for 15 minutes.
          runbook_url: runbooks/service.md#the-queue-is-backed-up

      - alert: PausegateHandbackStuck
        expr: max by (job) (pausegate_handback_oldest_age_seconds) > 15 * 60
        labels:
          severity: warning
        annotations:
          summary: A decision has waited {{ $value | humanizeDuration }} for its agent.
          runbook_url: runbooks/requests.md#a-hand-back-is-stuck

      # A failed hand-back is counted until its retention ends, so only a rise is news.
      - alert: PausegateHandbackFailed
        expr: |
          max by (job) (pausegate_handbacks_failed)
            > min by (job) (min_over_time(pausegate_handbacks_failed[1h]))
        labels:
          severity: warning
        annotations:
          summary: A decision was given up on in the last hour, and its agent has not acted on it.
          runbook_url: runbooks/requests.md#a-hand-back-was-given-up

      - alert: PausegateExpiryLate
        expr: histogram_quantile(0.9, sum by (job, le) (rate(pausegate_expiry_lag_seconds_bucket[15m]))) > 10
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: Overdue requests are rejected more than 10 seconds late.
          runbook_url: runbooks/service.md#deadlines-are-enforced-late

      # A busy installation always has a few. They are stuck when the number never falls.
      - alert: PausegateAuditUnsealed
        expr: |
          max by (job) (
            min_over_time(pausegate_audit_unsealed[5m]) > 0 and resets(pausegate_audit_unsealed[5m]) == 0
          )
          or
          max by (job) (pausegate_audit_unsealed) > 10000
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: Audit entries are not reaching the signed chain.
          runbook_url: runbooks/audit.md#entries-are-not-being-sealed

      # Keep the threshold above archive.segment_age, which is an hour by default.
      - alert: PausegateArchiveBehind
        expr: |
          max by (job) (pausegate_audit_archive_lag_seconds) > 2 * 3600
          or
          min by (job) (pausegate_component_up{component="archive"}) == 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: Audit entries are not reaching the archive.
          runbook_url: runbooks/audit.md#the-archive-is-behind

      - alert: PausegateIntegrityFailure
        expr: sum by (job) (increase(pausegate_integrity_failures_total[1h])) > 0
        labels:
          severity: critical
        annotations:
          summary: A record in Redis failed its integrity check. Either a signing key is missing, or someone wrote to Redis.
          runbook_url: runbooks/audit.md#a-record-fails-its-integrity-check

      - alert: PausegateConfigRejected
        expr: min by (job) (pausegate_component_up{component="config"}) == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: A replica refused its new config. The old one is in force, and a restart would fail.
          runbook_url: runbooks/service.md#a-config-was-refused

      - alert: PausegateHarborDown
        expr: min by (job, component) (pausegate_component_up{component=~"harbor:.+"}) == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: The bridge {{ $labels.component }} cannot reach its runtime.
          runbook_url: runbooks/service.md#harbor-is-out-of-reach
