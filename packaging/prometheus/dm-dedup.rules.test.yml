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
      - {series: 'dedup_bad_blocks{volume="low"}', values: 0 0 0 0}
      - {series: 'dedup_bad_blocks{volume="damaged"}', values: 0 0 3 3 0}
      - {series: 'dedup_bad_blocks_overflowed{volume="damaged"}', values: 0 0 1 1 0}
      - {series: 'dedup_bad_blocks_overflowed{volume="beyond"}', values: 0 0 0 0 1}
      - {series: 'dedup_lost_blocks{volume="repaired"}', values: 0 0 0 0 8}
      - {series: 'dedup_damage_suspected{volume="upgraded"}', values: 0 0 0 0 1}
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
      - eval_time: 20m
        alertname: DedupDamage
        exp_alerts:
          - exp_labels: {volume: beyond, severity: critical}
            exp_annotations:
              summary: "beyond has bad blocks: dedupctl verify names the ranges"
          - exp_labels: {volume: repaired, severity: critical}
            exp_annotations:
              summary: "repaired has bad blocks: dedupctl verify names the ranges"
          - exp_labels: {volume: upgraded, severity: critical}
            exp_annotations:
              summary: "upgraded has bad blocks: dedupctl verify names the ranges"

  - name: each kind of incident warns until it is cleared, and a full device below is critical
    interval: 5m
    input_series:
      - {series: 'dedup_incident_occurrences{volume="v",kind="full"}', values: 0 2 2 0}
      - {series: 'dedup_incident_occurrences{volume="v",kind="damage"}', values: 0 0 0 0}
      - {series: 'dedup_device_full{volume="v"}', values: 0 1 0 0}
    alert_rule_test:
      - {eval_time: 0m, alertname: DedupIncident}
      - eval_time: 5m
        alertname: DedupDeviceFull
        exp_alerts:
          - exp_labels: {volume: v, severity: critical}
            exp_annotations: {summary: "The thin device below v is full: extend its pool"}
      - {eval_time: 10m, alertname: DedupDeviceFull}
      - eval_time: 10m
        alertname: DedupIncident
        exp_alerts:
          - exp_labels: {volume: v, kind: full, severity: warning}
            exp_annotations: {summary: "v has an incident on record (full): see dedupctl status"}
      - {eval_time: 15m, alertname: DedupIncident}

  - name: memory that stays too small for a busy volume
    interval: 5m
    input_series:
      - {series: 'dedup_metadata_miss_percent{volume="busy"}', values: 10x8}
      - {series: 'dedup_metadata_misses_total{volume="busy"}', values: 0+900x8}
      - {series: 'dedup_metadata_miss_percent{volume="idle"}', values: 50x8}
      - {series: 'dedup_metadata_misses_total{volume="idle"}', values: 900x8}
      - {series: 'dedup_metadata_miss_percent{volume="well"}', values: 9x8}
      - {series: 'dedup_metadata_misses_total{volume="well"}', values: 0+900x8}
    alert_rule_test:
      - {eval_time: 25m, alertname: DedupMemoryTooSmall}
      - eval_time: 40m
        alertname: DedupMemoryTooSmall
        exp_alerts:
          - exp_labels: {volume: busy, severity: warning}
            exp_annotations: {summary: "busy needs more memory: dedupctl health says what to try"}

  - name: errors warn until a restart, and are critical while they rise
    interval: 5m
    input_series:
      - {series: 'dedup_io_errors_total{volume="well"}', values: 0x8}
      - {series: 'dedup_io_errors_total{volume="failing"}', values: 0 0 2 2 2 2 2 2 0}
      - {series: 'dedup_no_space_errors_total{volume="full"}', values: 5 5 9 9 9 9 9 9 0}
    alert_rule_test:
      - {eval_time: 5m, alertname: DedupIOErrors}
      - {eval_time: 5m, alertname: DedupErrorsRising}
      - eval_time: 0m
        alertname: DedupWritesRefused
        exp_alerts:
          - exp_labels: {volume: full, severity: warning}
            exp_annotations:
              summary: "Writes to full have failed for lack of space"
      - eval_time: 10m
        alertname: DedupErrorsRising
        exp_alerts:
          - exp_labels: {volume: failing, severity: critical}
            exp_annotations:
              summary: "Requests to failing are failing now: see dedupctl health"
          - exp_labels: {volume: full, severity: critical}
            exp_annotations:
              summary: "Requests to full are failing now: see dedupctl health"
      - {eval_time: 35m, alertname: DedupErrorsRising}
      - eval_time: 35m
        alertname: DedupIOErrors
        exp_alerts:
          - exp_labels: {volume: failing, severity: warning}
            exp_annotations:
              summary: "Requests to failing have failed: dedupctl health gives the cause"
      - {eval_time: 40m, alertname: DedupIOErrors}
      - {eval_time: 40m, alertname: DedupWritesRefused}

  - name: data that failed its check warns until a restart
    interval: 5m
    input_series:
      - {series: 'dedup_check_failures_total{volume="well"}', values: 0 0 0}
      - {series: 'dedup_check_failures_total{volume="decayed"}', values: 0 1 0}
    alert_rule_test:
      - eval_time: 5m
        alertname: DedupCheckFailures
        exp_alerts:
          - exp_labels: {volume: decayed, severity: warning}
            exp_annotations:
              summary: "The device below decayed has given wrong data: run dedupctl verify"
      - {eval_time: 10m, alertname: DedupCheckFailures}

  - name: stuck requests, and the devices below
    interval: 5m
    input_series:
      - {series: 'dedup_oldest_request_seconds{volume="slow"}', values: 20x2}
      - {series: 'dedup_oldest_request_seconds{volume="stuck"}', values: 100x2}
      - {series: 'dedup_device_fault{volume="well",role="data",fault="gone"}', values: 0x2}
      - {series: 'dedup_device_fault{volume="pulled",role="data",fault="gone"}', values: 1x2}
      - {series: 'dedup_device_fault{volume="hung",role="data",fault="silent"}', values: 1x2}
      - {series: 'dedup_device_fault{volume="asleep",role="data",fault="silent"}', values: 1 0 0}
      - {series: 'dedup_device_fault{volume="held",role="data",fault="suspended"}', values: 1x2}
      - {series: 'dedup_device_fault{volume="snapshot",role="data",fault="suspended"}', values: 1 0 0}
    alert_rule_test:
      - eval_time: 0m
        alertname: DedupStuckIO
        exp_alerts:
          - exp_labels: {volume: stuck, severity: critical}
            exp_annotations:
              summary: "A request to stuck is stuck: see dedupctl health"
      - eval_time: 0m
        alertname: DedupDeviceFault
        exp_alerts:
          - exp_labels: {volume: pulled, role: data, fault: gone, severity: critical}
            exp_annotations:
              summary: "pulled's data device: gone: see dedupctl health"
      - {eval_time: 0m, alertname: DedupDeviceSilent}
      - eval_time: 5m
        alertname: DedupDeviceSilent
        exp_alerts:
          - exp_labels: {volume: hung, role: data, fault: silent, severity: critical}
            exp_annotations:
              summary: "hung's data device gives no answer"
      - {eval_time: 0m, alertname: DedupDeviceImpaired}
      - eval_time: 5m
        alertname: DedupDeviceImpaired
        exp_alerts:
          - exp_labels: {volume: held, role: data, fault: suspended, severity: warning}
            exp_annotations:
              summary: "held's data device: suspended: see dedupctl health"

  - name: a reserve that stays released, and a daemon that stays blocked
    interval: 5m
    input_series:
      - {series: 'dedup_reserve_released{volume="forgotten"}', values: 1x12}
      - {series: 'dedup_reserve_released{volume="mended"}', values: 1x5 0x6}
      - {series: 'dedup_background_blocked{volume="blocked"}', values: 1x12}
      - {series: 'dedup_background_blocked{volume="briefly"}', values: 1 1 0x10}
    alert_rule_test:
      - eval_time: 15m
        alertname: DedupDaemonBlocked
        exp_alerts:
          - exp_labels: {volume: blocked, severity: warning}
            exp_annotations:
              summary: "dedupd cannot work on blocked: dedupctl health says why"
      - {eval_time: 55m, alertname: DedupReserveReleased}
      - eval_time: 1h
        alertname: DedupReserveReleased
        exp_alerts:
          - exp_labels: {volume: forgotten, severity: warning}
            exp_annotations:
              summary: "forgotten has its reserve released: set reserve=held once there is room"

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
