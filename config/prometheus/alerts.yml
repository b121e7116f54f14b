# docs/guides/shift.md says what to do for each alert.
groups:
  - name: wavetag
    rules:
      - alert: WavetagDown
        expr: up{job="wavetag"} == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The service does not answer."}
      - alert: WavetagStuck
        expr: wavetag_loop_age_seconds > 10 and wavetag_ready == 1
        for: 30s
        labels: {severity: critical}
        annotations: {summary: "The trigger loop has stopped turning."}
      - alert: WavetagInputSilent
        expr: wavetag_last_packet_age_seconds > 60
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "No packet has come for over a minute."}
      - alert: WavetagBlind
        expr: wavetag_blind{cause!="keys"} == 1
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The trigger runs, but can accept little or nothing: {{ $labels.cause }}."}
      - alert: WavetagKeyRefused
        expr: wavetag_blind{cause="keys"} == 1
        labels: {severity: warning}
        annotations: {summary: "A peer's key is refused, or it refuses ours."}
      - alert: WavetagPacketLoss
        expr: increase(wavetag_packets_lost_total[5m]) > 0
        labels: {severity: warning}
        annotations: {summary: "Packets were lost before the service."}
      - alert: WavetagHitLoss
        expr: increase(wavetag_hits_overflow_total[5m]) > 0 or rate(wavetag_hits_late_total[5m]) + rate(wavetag_hits_stray_total[5m]) > 0.001 * rate(wavetag_hits_total[5m])
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "Hits are late, off the clock, or overflowing."}
      - alert: WavetagBadPackets
        expr: rate(wavetag_tags_total{decision="error"}[5m]) > ignoring (decision) 0.001 * rate(wavetag_packets_total[5m])
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "Over 0.1% of packets cannot be read."}
      - alert: WavetagSlow
        expr: histogram_quantile(0.99, rate(wavetag_processing_seconds_bucket[5m])) > 0.001 unless rate(wavetag_hits_total[5m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The p99 of processing is over 1 ms."}
      - alert: WavetagBehind
        expr: histogram_quantile(0.99, rate(wavetag_transit_seconds_bucket[5m])) > 0.1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The p99 of transit is over 100 ms."}
      - alert: WavetagSkyBlinded
        expr: avg_over_time(wavetag_sky_vetoed_ratio[5m]) > 0.1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The veto covers over 10% of the sky."}
      - alert: WavetagReloadFailing
        expr: wavetag_reload_failing == 1
        labels: {severity: warning}
        annotations: {summary: "The last reload was refused, and the old settings are in force."}
  - name: wavetag-gate
    rules:
      - alert: WavetagGateDown
        expr: up{job="wavetag-gate"} == 0 or wavetag_gate_loop_age_seconds > 5
        for: 15s
        labels: {severity: critical}
        annotations: {summary: "The gate passes nothing on, so no data is being stored."}
      - alert: WavetagGateUnjudged
        expr: sum without (outcome) (rate(wavetag_gate_events_total{outcome=~"late|error|full"}[5m])) > 0.01 * sum without (outcome) (rate(wavetag_gate_events_total[5m]))
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "Over 1% of the data is stored without a verdict."}
      - alert: WavetagGateHoldsBack
        expr: rate(wavetag_gate_backpressure_seconds_total[5m]) > 0.01
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The storage is slow or absent, and holds the DAQ back."}
      - alert: WavetagGateSlow
        expr: histogram_quantile(0.99, rate(wavetag_gate_held_seconds_bucket[5m])) > 0.1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The p99 of the time that data waits for its tag is over 100 ms."}
      - alert: WavetagGateSavesLittle
        expr: rate(wavetag_gate_bytes_total{outcome="discarded"}[15m]) < ignoring (outcome) 0.5 * sum without (outcome) (rate(wavetag_gate_bytes_total[15m]))
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The gate saves under half of the bytes."}
  - name: wavetag-bridge
    rules:
      - alert: WavetagBridgeDown
        expr: up{job="wavetag-bridge"} == 0 or wavetag_bridge_loop_age_seconds > 5
        for: 15s
        labels: {severity: critical}
        annotations: {summary: "The bridge does not forward, so no data is being taken."}
      - alert: WavetagBridgeFailedOpen
        expr: wavetag_bridge_trigger_mode == 1 and (wavetag_bridge_triggering == 0 or increase(wavetag_bridge_fail_opens_total[10m]) > 2)
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "The DAQ's own trigger has taken over, or keeps having to."}
      - alert: WavetagBridgeLoss
        expr: increase(wavetag_bridge_dropped_total[5m]) > 0 or increase(wavetag_bridge_malformed_total[5m]) > 0
        labels: {severity: warning}
        annotations: {summary: "Messages were dropped, or could not be read."}
      - alert: WavetagBridgeTrouble
        expr: wavetag_bridge_trouble == 1
        for: 30s
        labels: {severity: critical}
        annotations: {summary: "The bridge runs, but data is being lost: {{ $labels.cause }}."}
      - alert: WavetagSecondsLost
        expr: increase(wavetag_bridge_seconds_lost_total[10m]) > 0
        labels: {severity: warning}
        annotations: {summary: "Seconds were lost in a handover, or while the bridge was down."}
      - alert: WavetagUnitsSilent
        expr: wavetag_bridge_units_reporting < 0.9 * wavetag_bridge_units
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Over a tenth of the units send no times."}
