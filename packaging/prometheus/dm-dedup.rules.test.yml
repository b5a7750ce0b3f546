# SPDX-License-Identifier: GPL-2.0-or-later
# For `promtool test rules`. Each case lists every alert that fires.
rule_files: [dm-dedup.rules.yml]
evaluation_interval: 5m
tests:
  - name: space that stays low, and damage
    interval: 5m
    input_series:
      - {series: 'dedup_low_space{volume="low"}', values: 0 1 1 1}
      - {series: 'dedup_low_space{volume="briefly"}', values: 1 0 1 0}
      - {series: 'dedup_scrub_bad_blocks{volume="low"}', values: 0 0 0 0}
      - {series: 'dedup_scrub_bad_blocks{volume="damaged"}', values: 0 0 3 3}
    alert_rule_test:
      - {eval_time: 5m, alertname: DedupLowSpace}
      - eval_time: 10m
        alertname: DedupLowSpace
        exp_alerts:
          - exp_labels: {volume: low, severity: warning}
            exp_annotations: {summary: "low is low on space: discard data, or run dedupctl resize"}
      - eval_time: 10m
        alertname: DedupDamage
        exp_alerts:
          - exp_labels: {volume: damaged, severity: critical}
            exp_annotations: {summary: "damaged has bad blocks: dedupctl verify names the ranges"}

  - name: every mode but rw is bad, unless it was asked for
    input_series:
      - {series: 'dedup_mode{volume="well",mode="rw"}', values: "1"}
      - {series: 'dedup_mode{volume="well",mode="fail"}', values: "0"}
      - {series: 'dedup_mode{volume="full",mode="out_of_space"}', values: "1"}
      - {series: 'dedup_mode{volume="broken",mode="ro"}', values: "1"}
      - {series: 'dedup_started_read_only{volume="broken"}', values: "0"}
      - {series: 'dedup_mode{volume="archive",mode="ro"}', values: "1"}
      - {series: 'dedup_started_read_only{volume="archive"}', values: "1"}
      - {series: 'dedup_mode{volume="dead",mode="fail"}', values: "1"}
      - {series: 'dedup_started_read_only{volume="dead"}', values: "1"}
    alert_rule_test:
      - eval_time: 0m
        alertname: DedupBadMode
        exp_alerts:
          - exp_labels: {volume: full, mode: out_of_space, severity: critical}
            exp_annotations: {summary: "full is in mode out_of_space: see dedupctl stats"}
          - exp_labels: {volume: broken, mode: ro, severity: critical}
            exp_annotations: {summary: "broken is in mode ro: see dedupctl stats"}
          - exp_labels: {volume: dead, mode: fail, severity: critical}
            exp_annotations: {summary: "dead is in mode fail: see dedupctl stats"}

  - name: a missing daemon matters only where there are volumes
    interval: 5m
    input_series:
      - {series: 'dedup_daemon_running{instance="a"}', values: 0x4}
      - {series: 'dedup_up{instance="a",volume="v"}', values: 1x4}
      - {series: 'dedup_suspended{instance="a",volume="v"}', values: 1x4}
      - {series: 'dedup_daemon_running{instance="empty"}', values: 0x4}
    alert_rule_test:
      - {eval_time: 10m, alertname: DedupDaemonDown}
      - eval_time: 15m
        alertname: DedupDaemonDown
        exp_alerts:
          - exp_labels: {instance: a, severity: warning}
            exp_annotations:
              summary: dedupd is not running, so nothing is shared in the background or scrubbed
      - eval_time: 15m
        alertname: DedupUnresponsive
        exp_alerts:
          - exp_labels: {instance: a, volume: v, severity: warning}
            exp_annotations: {summary: "v is suspended or gives no answer: see dedupctl health"}

  - name: a daemon is stalled if it neither ends a pass nor gets on with one
    interval: 5m
    input_series:
      - {series: dedup_daemon_running, values: 1x330}
      - {series: 'dedup_up{volume="stuck"}', values: 1x330}
      - {series: 'dedup_last_pass_timestamp_seconds{volume="stuck"}', values: 9x330}
      - {series: 'dedup_background_progress_percent{volume="stuck"}', values: 40x330}
      - {series: 'dedup_background_paused{volume="stuck"}', values: 0x330}
      - {series: 'dedup_started_read_only{volume="stuck"}', values: 0x330}
      - {series: 'dedup_up{volume="well"}', values: 1x330}
      - {series: 'dedup_last_pass_timestamp_seconds{volume="well"}', values: 9+300x330}
      - {series: 'dedup_background_progress_percent{volume="well"}', values: 0x330}
      - {series: 'dedup_background_paused{volume="well"}', values: 0x330}
      - {series: 'dedup_started_read_only{volume="well"}', values: 0x330}
      - {series: 'dedup_up{volume="slow"}', values: 1x330}
      - {series: 'dedup_last_pass_timestamp_seconds{volume="slow"}', values: 9x330}
      - {series: 'dedup_background_progress_percent{volume="slow"}', values: 1x200 2x130}
      - {series: 'dedup_background_paused{volume="slow"}', values: 0x330}
      - {series: 'dedup_started_read_only{volume="slow"}', values: 0x330}
      - {series: 'dedup_up{volume="paused"}', values: 1x330}
      - {series: 'dedup_last_pass_timestamp_seconds{volume="paused"}', values: 9x330}
      - {series: 'dedup_background_progress_percent{volume="paused"}', values: 0x330}
      - {series: 'dedup_background_paused{volume="paused"}', values: 1x330}
      - {series: 'dedup_started_read_only{volume="paused"}', values: 0x330}
    alert_rule_test:
      - {eval_time: 25h, alertname: DedupDaemonStalled}
      - eval_time: 27h
        alertname: DedupDaemonStalled
        exp_alerts:
          - exp_labels: {volume: stuck, severity: warning}
            exp_annotations: {summary: "dedupd has made no progress on stuck for a day: see its log"}
