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

      - alert: DedupDamage
        expr: dedup_scrub_bad_blocks > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.volume }} has bad blocks: dedupctl verify names the ranges"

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
