# Where the alerts go. Put in your own address, since nobody hears of them until you do.
route:
  receiver: shift
  group_by: [job, instance]
  group_wait: 5s  # alerts of one cause then come in one message
  group_interval: 1m
  repeat_interval: 4h
  routes:
    - matchers: [severity = critical]
      repeat_interval: 30m

receivers:
  - name: shift
    webhook_configs:
      - url: http://127.0.0.1:5001/wavetag
    # email_configs:
    #   - {to: shift@example.org, from: wavetag@example.org, smarthost: "localhost:25", send_resolved: true}
    # slack_configs:  # also for Mattermost
    #   - {api_url_file: /etc/alertmanager/chat-url, channel: "#shift", send_resolved: true}

# A service without input is bound to accept too few.
inhibit_rules:
  - source_matchers: [alertname =~ "WavetagDown|WavetagStuck|WavetagInputSilent|WavetagBlind"]
    target_matchers: [alertname = WavetagAcceptsTooFew]
    equal: [instance]
