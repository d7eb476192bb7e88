# Each series has one sample a minute.
rule_files: [alerts.yml]

tests:
  - name: a healthy gateway, with one short fault and a small hourly quota, raises nothing
    interval: 1m
    input_series:
      - { series: 'up{job="clear-auth"}', values: 1x30 }
      - { series: 'clear_auth_gateway_workspace_state{workspace="pune",state="unavailable"}', values: 0x10 1 1 0x18 }
      - { series: 'clear_auth_gateway_workspace_state{workspace="pune",state="degraded"}', values: 0x8 1 1 0x20 }
      - { series: 'clear_auth_quota_left{manager="dubai"}', values: 10x5 8x25 }
      - { series: clear_auth_gateway_config_ok, values: 1x10 0 0 1x18 }
      - { series: 'clear_auth_gateway_requests_total{outcome="forwarded"}', values: 0+100x30 }
      - { series: 'clear_auth_gateway_requests_total{outcome="upstream_failed"}', values: 0+1x30 }
      - { series: 'clear_auth_gateway_request_duration_seconds_bucket{le="1"}', values: 0+100x30 }
      - { series: 'clear_auth_gateway_request_duration_seconds_bucket{le="30"}', values: 0+101x30 }
      - { series: 'clear_auth_gateway_request_duration_seconds_bucket{le="+Inf"}', values: 0+101x30 }
    promql_expr_test:
      - { expr: 'count_over_time(ALERTS{alertstate="firing"}[30m])', eval_time: 30m, exp_samples: [] }

  - name: a gateway stops answering, and then disappears
    interval: 1m
    input_series:
      - { series: 'up{job="clear-auth",instance="a"}', values: 1 0x5 stale }
    alert_rule_test:
      - alertname: ClearAuthGatewayDown
        eval_time: 4m
        exp_alerts:
          - exp_labels: { severity: critical, job: clear-auth, instance: a }
            exp_annotations: &down { summary: A gateway cannot be scraped. }
      - alertname: ClearAuthGatewayDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: critical, job: clear-auth }
            exp_annotations: *down

  - name: workspaces in trouble alert by name, though they keep trying
    interval: 1m
    input_series:
      - { series: 'clear_auth_gateway_workspace_state{workspace="pune",state="unavailable"}', values: 0x10 }
      - { series: 'clear_auth_gateway_workspace_state{workspace="riyadh",state="unavailable"}', values: 1x8 0 1 }
      - { series: 'clear_auth_gateway_workspace_state{workspace="pune",state="degraded"}', values: 1x6 0 1x2 }
      - { series: 'clear_auth_quota_left{manager="pune"}', values: 288 60x9 }
      - { series: 'clear_auth_quota_left{manager="riyadh"}', values: 288 200x9 }
    alert_rule_test:
      - alertname: ClearAuthNoToken
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: critical, workspace: riyadh }
            exp_annotations: { summary: "riyadh has no token, so its calls fail. /-/status gives the cause." }
      - alertname: ClearAuthDegraded
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: warning, workspace: pune }
            exp_annotations: { summary: pune cannot get its next token. /-/status gives the cause. }
      - alertname: ClearAuthQuotaLow
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: warning, manager: pune }
            exp_annotations: { summary: pune has used most of its token quota. Look for another user of its secret. }

  - name: a bad file, and failing and slow calls that the probes' own requests do not hide
    interval: 1m
    input_series:
      - { series: clear_auth_gateway_config_ok, values: 0x15 }
      - { series: 'clear_auth_gateway_requests_total{outcome="monitoring"}', values: 0+1000x15 }
      - { series: 'clear_auth_gateway_requests_total{outcome="forwarded"}', values: 0+90x15 }
      - { series: 'clear_auth_gateway_requests_total{outcome="reply_failed"}', values: 0+10x15 }
      - { series: 'clear_auth_gateway_request_duration_seconds_bucket{le="10"}', values: 0+90x15 }
      - { series: 'clear_auth_gateway_request_duration_seconds_bucket{le="30"}', values: 0+100x15 }
      - { series: 'clear_auth_gateway_request_duration_seconds_bucket{le="+Inf"}', values: 0+100x15 }
    alert_rule_test:
      - alertname: ClearAuthBadConfig
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: A changed file is unusable, and the gateway would not start with it. Its log names the file.
      - alertname: ClearAuthCallsFailing
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations: { summary: Over 5% of calls get no complete answer from Clear. }
      - alertname: ClearAuthCallsSlow
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations: { summary: Over 5% of calls take more than 10 s. }
