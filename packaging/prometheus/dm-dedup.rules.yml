# SPDX-License-Identifier: GPL-2.0-or-later
# Alerts on what `dedupctl metrics` prints.
groups:
  - name: dm-dedup
    rules:
      - alert: DedupLowSpace
        expr: dedup_low_space == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.volume }} is low on space: discard data, or run dedupctl resize"

      - alert: DedupBadMode
        expr: >
          dedup_mode{mode=~"out_of_space|fail"} == 1
          or (dedup_mode{mode="ro"} == 1 unless ignoring (mode) dedup_started_read_only == 1)
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.volume }} is in mode {{ $labels.mode }}: see dedupctl stats"

      - alert: DedupDeviceFull
        expr: dedup_device_full == 1
        labels: {severity: critical}
        annotations:
          summary: "The thin device below {{ $labels.volume }} is full: extend its pool"

      # The volume keeps these through restarts.
      - alert: DedupIncident
        expr: dedup_incident_occurrences > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.volume }} has an incident on record ({{ $labels.kind }}): see dedupctl status"

      - alert: DedupDamage
        expr: >
          dedup_bad_blocks > 0 or dedup_bad_blocks_overflowed == 1 or dedup_lost_blocks > 0
          or dedup_damage_suspected == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.volume }} has bad blocks: dedupctl verify names the ranges"

      # These counters begin at 0 when the volume starts, so they need no earlier sample.
      - alert: DedupIOErrors
        expr: dedup_io_errors_total > 0
        labels: {severity: warning}
        annotations:
          summary: "Requests to {{ $labels.volume }} have failed: dedupctl health gives the cause"

      - alert: DedupCheckFailures
        expr: dedup_check_failures_total > 0
        labels: {severity: warning}
        annotations:
          summary: "The device below {{ $labels.volume }} has given wrong data: run dedupctl verify"

      - alert: DedupWritesRefused
        expr: dedup_no_space_errors_total > 0
        labels: {severity: warning}
        annotations:
          summary: "Writes to {{ $labels.volume }} have failed for lack of space"

      - alert: DedupErrorsRising
        expr: increase(dedup_io_errors_total[15m]) > 0 or increase(dedup_no_space_errors_total[15m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "Requests to {{ $labels.volume }} are failing now: see dedupctl health"

      - alert: DedupStuckIO
        expr: dedup_oldest_request_seconds >= 60
        labels: {severity: critical}
        annotations:
          summary: "A request to {{ $labels.volume }} is stuck: see dedupctl health"

      - alert: DedupDeviceFault
        expr: dedup_device_fault{fault!~"silent|suspended|degraded|unexamined"} == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.volume }}'s {{ $labels.role }} device: {{ $labels.fault }}: see dedupctl health"

      # One slow answer may be a disk that was asleep.
      - alert: DedupDeviceSilent
        expr: dedup_device_fault{fault="silent"} == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.volume }}'s {{ $labels.role }} device gives no answer"

      - alert: DedupDeviceImpaired
        expr: dedup_device_fault{fault=~"suspended|degraded|unexamined"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.volume }}'s {{ $labels.role }} device: {{ $labels.fault }}: see dedupctl health"

      - alert: DedupReserveReleased
        expr: dedup_reserve_released == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.volume }} has its reserve released: set reserve=held once there is room"

      # The figure stands still while there are no requests.
      - alert: DedupMemoryTooSmall
        expr: dedup_metadata_miss_percent >= 10 and increase(dedup_metadata_misses_total[15m]) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.volume }} needs more memory: dedupctl health says what to try"

      - alert: DedupUnresponsive
        expr: dedup_up == 0 or dedup_suspended == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.volume }} is suspended or gives no answer: see dedupctl health"

      - alert: DedupDaemonDown
        expr: dedup_daemon_running == 0 and ignoring (volume) dedup_up
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: dedupd is not running, so nothing is shared in the background or scrubbed

      - alert: DedupDaemonBlocked
        expr: dedup_background_blocked == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "dedupd cannot work on {{ $labels.volume }}: dedupctl health says why"

      # More than a day, because dedupd may be limited to certain hours.
      - alert: DedupDaemonStalled
        expr: >
          changes(dedup_last_pass_timestamp_seconds[26h]) == 0
          and changes(dedup_background_progress_percent[26h]) == 0
          and dedup_up offset 26h
          and max_over_time(dedup_background_paused[26h]) == 0
          and max_over_time(dedup_started_read_only[26h]) == 0
          and ignoring (volume) dedup_daemon_running == 1
        labels: {severity: warning}
        annotations:
          summary: "dedupd has made no progress on {{ $labels.volume }} for a day: see its log"
