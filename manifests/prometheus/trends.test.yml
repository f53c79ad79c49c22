# promtool test rules trends.test.yml. These alerts look days ahead, so a day has only 72 samples.
rule_files: [rules.yml]
evaluation_interval: 20m
tests:
  - interval: 20m
    input_series:
      # It gains a tenth of its limit each day, and would be full on the tenth.
      - series: pausegate_redis_used_bytes{job="growing",instance="a"}
        values: 0+5x288
      - series: pausegate_redis_max_bytes{job="growing",instance="a"}
        values: 3600x288
      # It fills to a quarter within a day, and then the archive keeps it there.
      - series: pausegate_redis_used_bytes{job="flat",instance="a"}
        values: 0+15x60 900x228
      - series: pausegate_redis_max_bytes{job="flat",instance="a"}
        values: 3600x288
      - series: pausegate_redis_used_bytes{job="unlimited",instance="a"}
        values: 0+45x288
      - series: pausegate_redis_max_bytes{job="unlimited",instance="a"}
        values: 0x288
      - series: pausegate_redis_used_bytes{job="nearly-full",instance="a"}
        values: 3240x144 stale
      - series: pausegate_redis_max_bytes{job="nearly-full",instance="a"}
        values: 3600x144 stale
    alert_rule_test:
      - alertname: PausegateRedisFilling
        eval_time: 20h
        exp_alerts:
          - exp_labels: {job: nearly-full, severity: warning}
            exp_annotations:
              summary: Redis is 90% full, and nearly out of room or due to be within a week.
              runbook_url: runbooks/redis.md#redis-is-filling-up
      - alertname: PausegateRedisFilling
        eval_time: 3d
        exp_alerts: []
      - alertname: PausegateRedisFilling
        eval_time: 4d # six days ahead
        exp_alerts:
          - exp_labels: {job: growing, severity: warning}
            exp_annotations:
              summary: Redis is 40% full, and nearly out of room or due to be within a week.
              runbook_url: runbooks/redis.md#redis-is-filling-up

  - interval: 20m
    input_series:
      - series: pausegate_key_budget_bytes{job="pausegate",instance="a"}
        values: 1800x180
      # It would reach its budget on the fifth day.
      - series: pausegate_key_stored_bytes{job="pausegate",instance="a",key="growing"}
        values: 0+5x180
      - series: pausegate_key_stored_bytes{job="pausegate",instance="a",key="steady"}
        values: 900x180
      - series: pausegate_key_stored_bytes{job="pausegate",instance="a",key="new-and-gone"}
        values: _x66 0+50x6 stale
    alert_rule_test:
      - alertname: PausegateKeyFilling
        eval_time: 1d
        exp_alerts: []
      - alertname: PausegateKeyFilling
        eval_time: 60h # two and a half days ahead
        exp_alerts:
          - exp_labels: {job: pausegate, key: growing, severity: warning}
            exp_annotations:
              summary: The key growing uses 50% of its budget, and is near its end or due there within three days.
              runbook_url: runbooks/redis.md#a-key-is-running-out-of-room

  - interval: 20m
    input_series:
      - series: pausegate_redis_max_bytes{job="pausegate",instance="a"}
        values: 3600x180
      # It has no open work, but its Idempotency-Keys would take half of Redis on the fifth day.
      - series: pausegate_key_kept_bytes{job="pausegate",instance="a",key="busy"}
        values: 0+5x180
    alert_rule_test:
      - alertname: PausegateKeyFilling
        eval_time: 1d
        exp_alerts: []
      - alertname: PausegateKeyFilling
        eval_time: 60h
        exp_alerts:
          - exp_labels: {job: pausegate, key: busy, severity: warning}
            exp_annotations:
              summary: The key busy uses 50% of its budget, and is near its end or due there within three days.
              runbook_url: runbooks/redis.md#a-key-is-running-out-of-room

  - interval: 1m
    input_series:
      # No key is near its own budget.
      - series: pausegate_redis_max_bytes{job="pausegate",instance="a"}
        values: 1600x60
      - series: pausegate_key_budget_bytes{job="pausegate",instance="a"}
        values: 800x60
      - series: pausegate_key_kept_bytes{job="pausegate",instance="a",key="one"}
        values: 450x60
      - series: pausegate_key_kept_bytes{job="pausegate",instance="a",key="two"}
        values: 450x60
    alert_rule_test:
      - alertname: PausegateKeyFilling
        eval_time: 1h
        exp_alerts:
          - exp_labels: {job: pausegate, key: (all together), severity: warning}
            exp_annotations:
              summary: The key (all together) uses 90% of its budget, and is near its end or due there within three days.
              runbook_url: runbooks/redis.md#a-key-is-running-out-of-room
