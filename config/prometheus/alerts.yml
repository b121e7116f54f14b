# Each alert's runbook_url is a place in the manual, which says what it means and what to do.
groups:
  - name: wavetag
    rules:
      - alert: WavetagDown
        expr: up{job="wavetag"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The service does not answer."
          runbook_url: docs/guides/shift.md#wavetagdown
      # A watchdog restarts a hung program before any other rule can fire.
      - alert: WavetagRestarted
        expr: changes(process_start_time_seconds{job=~"wavetag.*"}[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.job }} has restarted."
          runbook_url: docs/guides/shift.md#wavetagrestarted
      - alert: WavetagKeepsRestarting
        expr: changes(process_start_time_seconds{job=~"wavetag.*"}[30m]) >= 3
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.job }} has restarted three times in half an hour."
          runbook_url: docs/guides/shift.md#wavetagkeepsrestarting
      - alert: WavetagStuck
        expr: wavetag_loop_age_seconds > 10 and wavetag_ready == 1
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "The trigger loop has stopped turning."
          runbook_url: docs/guides/shift.md#wavetagstuck
      - alert: WavetagInputSilent
        expr: wavetag_last_packet_age_seconds > 60
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No packet has come for over a minute."
          runbook_url: docs/guides/shift.md#wavetaginputsilent
      - alert: WavetagBlind
        expr: wavetag_blind{cause!="keys"} == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The trigger runs, but can accept little or nothing: {{ $labels.cause }}."
          runbook_url: docs/guides/shift.md#wavetagblind
      # The events accepted on their merits. Those of the prescale and the forced ones do not count.
      - record: wavetag:accepted:per_hour
        expr: >
          3600 * (sum without (decision) (rate(wavetag_tags_total{decision="accept"}[5m]))
          - sum without (flag) (rate(wavetag_flags_total{flag=~"prescaled|forced"}[5m])))
      # Set the two limits, 1 and 36000 an hour, for your site. The rules also compare the last
      # quarter of an hour with the six hours before it, if those had enough events to judge by.
      - alert: WavetagAcceptsTooFew
        expr: >
          (avg_over_time(wavetag:accepted:per_hour[3h]) < 1 and wavetag:accepted:per_hour offset 3h)
          or (avg_over_time(wavetag:accepted:per_hour[15m])
          < 0.1 * (avg_over_time(wavetag:accepted:per_hour[6h] offset 15m) > 100))
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Far fewer events are accepted than this site should have."
          runbook_url: docs/guides/shift.md#wavetagacceptstoofew
      - alert: WavetagAcceptsTooMany
        expr: >
          wavetag:accepted:per_hour > 36000
          or (avg_over_time(wavetag:accepted:per_hour[15m]) > 200)
          > 10 * avg_over_time(wavetag:accepted:per_hour[6h] offset 15m)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Far more events are accepted than this site should have."
          runbook_url: docs/guides/shift.md#wavetagacceptstoomany
      - alert: WavetagAntennasSuspect
        expr: wavetag_suspect_antennas > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The hits of {{ $value }} antennas keep disagreeing with their events."
          runbook_url: docs/guides/shift.md#wavetagantennassuspect
      - alert: WavetagAntennasDown
        expr: wavetag_down_antennas > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} antennas are missing from their events."
          runbook_url: docs/guides/shift.md#wavetagantennasdown
      - alert: WavetagAntennasNoisy
        expr: wavetag_noisy_antennas > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} antennas have far more random hits than the others."
          runbook_url: docs/guides/shift.md#wavetagantennasnoisy
      - alert: WavetagNoReader
        expr: wavetag_readers_connected == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Nobody reads the tags, so they are lost."
          runbook_url: docs/guides/shift.md#wavetagnoreader
      - alert: WavetagKeyRefused
        expr: wavetag_blind{cause="keys"} == 1
        labels: {severity: warning}
        annotations:
          summary: "A peer's key is refused, or it refuses ours."
          runbook_url: docs/guides/shift.md#wavetagkeyrefused
      - alert: WavetagPacketLoss
        expr: increase(wavetag_packets_lost_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Packets were lost before the service."
          runbook_url: docs/guides/shift.md#wavetagpacketloss
      - alert: WavetagHitLoss
        expr: increase(wavetag_hits_overflow_total[5m]) > 0 or rate(wavetag_hits_late_total[5m]) + rate(wavetag_hits_stray_total[5m]) > 0.001 * rate(wavetag_hits_total[5m])
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Hits are late, off the clock, or overflowing."
          runbook_url: docs/guides/shift.md#wavetaghitloss
      - alert: WavetagBadPackets
        expr: rate(wavetag_tags_total{decision="error"}[5m]) > ignoring (decision) 0.001 * rate(wavetag_packets_total[5m])
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Over 0.1% of packets cannot be read."
          runbook_url: docs/guides/shift.md#wavetagbadpackets
      - alert: WavetagSlow
        expr: histogram_quantile(0.99, rate(wavetag_processing_seconds_bucket[5m])) > 0.001 unless rate(wavetag_hits_total[5m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The p99 of processing is over 1 ms."
          runbook_url: docs/guides/shift.md#wavetagslow
      - alert: WavetagBehind
        expr: histogram_quantile(0.99, rate(wavetag_transit_seconds_bucket[5m])) > 0.1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The p99 of transit is over 100 ms."
          runbook_url: docs/guides/shift.md#wavetagbehind
      - alert: WavetagSkyBlinded
        expr: avg_over_time(wavetag_sky_vetoed_ratio[5m]) > 0.1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The veto covers over 10% of the sky."
          runbook_url: docs/guides/shift.md#wavetagskyblinded
      - alert: WavetagReloadFailing
        expr: wavetag_reload_failing == 1
        labels: {severity: warning}
        annotations:
          summary: "The last reload was refused, and the old settings are in force."
          runbook_url: docs/guides/shift.md#wavetagreloadfailing
  - name: wavetag-recorder
    rules:
      - alert: WavetagRecorderDown
        expr: up{job="wavetag-recorder"} == 0 or wavetag_recorder_loop_age_seconds > 30
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "The recorder does not run, so nothing is being saved."
          runbook_url: docs/guides/shift.md#wavetagrecorderdown
      - alert: WavetagRecorderLoss
        expr: increase(wavetag_recorder_missed_total[5m]) > 0 or wavetag_recorder_last_message_age_seconds > 120
        labels: {severity: warning}
        annotations:
          summary: "The recorder misses messages, or gets none."
          runbook_url: docs/guides/shift.md#wavetagrecorderloss
      - alert: WavetagRecorderDiskFull
        expr: predict_linear(wavetag_recorder_free_bytes[1h], 6 * 3600) < 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "At this pace the recorder's disk is full within six hours."
          runbook_url: docs/guides/shift.md#wavetagrecorderdiskfull
  - name: wavetag-gate
    rules:
      - alert: WavetagGateDown
        expr: up{job="wavetag-gate"} == 0 or wavetag_gate_loop_age_seconds > 5
        for: 15s
        labels: {severity: critical}
        annotations:
          summary: "The gate passes nothing on, so no data is being stored."
          runbook_url: docs/guides/shift.md#wavetaggatedown
      - alert: WavetagGateUnjudged
        expr: sum without (outcome) (rate(wavetag_gate_events_total{outcome=~"late|error|full"}[5m])) > 0.01 * sum without (outcome) (rate(wavetag_gate_events_total[5m]))
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Over 1% of the data is stored without a verdict."
          runbook_url: docs/guides/shift.md#wavetaggateunjudged
      - alert: WavetagGateHoldsBack
        expr: rate(wavetag_gate_backpressure_seconds_total[5m]) > 0.01
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The storage is slow or absent, and holds the DAQ back."
          runbook_url: docs/guides/shift.md#wavetaggateholdsback
      - alert: WavetagGateSlow
        expr: histogram_quantile(0.99, rate(wavetag_gate_held_seconds_bucket[5m])) > 0.1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The p99 of the time that data waits for its tag is over 100 ms."
          runbook_url: docs/guides/shift.md#wavetaggateslow
      - alert: WavetagGateSavesLittle
        expr: rate(wavetag_gate_bytes_total{outcome="discarded"}[15m]) < ignoring (outcome) 0.5 * sum without (outcome) (rate(wavetag_gate_bytes_total[15m]))
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The gate saves under half of the bytes."
          runbook_url: docs/guides/shift.md#wavetaggatesaveslittle
  - name: wavetag-bridge
    rules:
      - alert: WavetagBridgeDown
        expr: up{job="wavetag-bridge"} == 0 or wavetag_bridge_loop_age_seconds > 5
        for: 15s
        labels: {severity: critical}
        annotations:
          summary: "The bridge does not forward, so no data is being taken."
          runbook_url: docs/guides/shift.md#wavetagbridgedown
      - alert: WavetagBridgeFailedOpen
        expr: wavetag_bridge_trigger_mode == 1 and (wavetag_bridge_triggering == 0 or increase(wavetag_bridge_fail_opens_total[10m]) > 2)
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The DAQ's own trigger has taken over, or keeps having to."
          runbook_url: docs/guides/shift.md#wavetagbridgefailedopen
      - alert: WavetagBridgeLoss
        expr: increase(wavetag_bridge_dropped_total[5m]) > 0 or increase(wavetag_bridge_malformed_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Messages were dropped, or could not be read."
          runbook_url: docs/guides/shift.md#wavetagbridgeloss
      - alert: WavetagBridgeTrouble
        expr: wavetag_bridge_trouble == 1
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "The bridge runs, but data is being lost: {{ $labels.cause }}."
          runbook_url: docs/guides/shift.md#wavetagbridgetrouble
      - alert: WavetagSecondsLost
        # A bridge that restarts counts from zero, and may come to the very number that it had.
        expr: >
          increase(wavetag_bridge_seconds_lost_total[10m]) > 0
          or (wavetag_bridge_seconds_lost_total > 0 and time() - process_start_time_seconds < 600)
        labels: {severity: warning}
        annotations:
          summary: "Seconds were lost, for want of the bridge or the centre."
          runbook_url: docs/guides/shift.md#wavetagsecondslost
      - alert: WavetagUnitsSilent
        expr: wavetag_bridge_units_reporting < 0.9 * wavetag_bridge_units
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Over a tenth of the units send no times."
          runbook_url: docs/guides/shift.md#wavetagunitssilent
