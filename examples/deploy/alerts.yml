# Prometheus alert rules. Scrape /-/metrics on the gateway's --monitor-listen address, at least once a
# minute and under any job name. The main address hides the workspaces' own series.
#
# Each `runbook_url` is a path in this repository. Put the address of your copy in front of it.
groups:
  # These also suit a Rust app with the `metrics` feature. If you run no gateway, keep only this group.
  - name: clear-auth-tokens
    rules:
      # Each new try shows as `refreshing` for a moment, which would restart a plain `for`. So these two
      # rules look at the share of the last five minutes that was spent in the state.
      - alert: ClearAuthNoToken
        expr: |
          max by (workspace) (
            avg_over_time(clear_auth_gateway_workspace_state{state="unavailable"}[5m])
            or label_replace(avg_over_time(clear_auth_state{state="unavailable"}[5m]), "workspace", "$1", "manager", "(.*)")
          ) > 0.5
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.workspace }} has no token that works, so its calls fail."
          runbook_url: docs/gateway/runbook.md#clearauthnotoken

      - alert: ClearAuthDegraded
        expr: |
          max by (workspace) (
            avg_over_time(clear_auth_gateway_workspace_state{state="degraded"}[5m])
            or label_replace(avg_over_time(clear_auth_state{state="degraded"}[5m]), "workspace", "$1", "manager", "(.*)")
          ) > 0.5
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.workspace }} cannot get its next token."
          runbook_url: docs/gateway/runbook.md#clearauthdegraded

      - alert: ClearAuthTokensRevoked
        expr: |
          sum by (manager) (increase(clear_auth_token_requests_total{outcome="ok"}[1h])) > 3.5
          and sum by (manager) (increase(clear_auth_retries_total[20m])) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The tokens of {{ $labels.manager }} keep being revoked. Look for another user of its secret."
          runbook_url: docs/gateway/runbook.md#clearauthtokensrevoked

      # The most that was left in the last day stands for the quota, which differs between workspaces.
      - alert: ClearAuthQuotaLow
        expr: |
          min by (manager) (clear_auth_quota_left)
            < 0.25 * max by (manager) (max_over_time(clear_auth_quota_left[25h]))
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.manager }} has under a quarter of its token requests left."
          runbook_url: docs/gateway/runbook.md#clearauthquotalow

  - name: clear-auth-gateway
    rules:
      # A target counts as a gateway if it has exported a gateway's series, so the job's name is free.
      - alert: ClearAuthGatewayDown
        expr: |
          up == 0 and on (job, instance) last_over_time(clear_auth_gateway_config_ok[1d])
          or absent(clear_auth_gateway_config_ok)
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: A gateway cannot be scraped.
          runbook_url: docs/gateway/runbook.md#clearauthgatewaydown

      # Each workspace is judged by its own calls, however few. The rules with an `offset` ask for the
      # fault both in the last five minutes and in the ten before, which one call or one burst cannot meet.
      - alert: ClearAuthCallsFailing
        expr: |
          sum by (workspace) (increase(clear_auth_gateway_answers_total{status=~"401|429|5xx|none"}[5m]))
            / sum by (workspace) (increase(clear_auth_gateway_answers_total[5m])) >= 0.5
          and sum by (workspace) (increase(clear_auth_gateway_answers_total{status=~"401|429|5xx|none"}[10m] offset 5m)) > 0
        for: 3m
        labels: { severity: critical }
        annotations:
          summary: "Most calls of {{ $labels.workspace }} get no answer, no token, 401, 429 or a 5xx."
          runbook_url: docs/gateway/runbook.md#clearauthcallsfailing

      - alert: ClearAuthSomeCallsFailing
        expr: |
          sum by (workspace) (increase(clear_auth_gateway_answers_total{status=~"401|429|5xx|none"}[5m]))
            / sum by (workspace) (increase(clear_auth_gateway_answers_total[5m])) > 0.05 < 0.5
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Over 5% of the calls of {{ $labels.workspace }} get no answer, no token, 401, 429 or a 5xx."
          runbook_url: docs/gateway/runbook.md#clearauthsomecallsfailing

      - alert: ClearAuthCallsForbidden
        expr: |
          sum by (workspace, key) (increase(clear_auth_gateway_answers_total{status="403"}[5m])) > 0
          and sum by (workspace, key) (increase(clear_auth_gateway_answers_total{status="403"}[10m] offset 5m)) > 0
        for: 3m
        labels: { severity: warning }
        annotations:
          summary: "The key {{ $labels.key }} of {{ $labels.workspace }} keeps getting 403."
          runbook_url: docs/gateway/runbook.md#clearauthcallsforbidden

      - alert: ClearAuthKeyRefused
        expr: |
          sum(increase(clear_auth_gateway_requests_total{outcome="unauthorized"}[5m])) > 0
          and sum(increase(clear_auth_gateway_requests_total{outcome="unauthorized"}[10m] offset 5m)) > 0
        for: 3m
        labels: { severity: warning }
        annotations:
          summary: A program keeps sending a key or a secret that the gateway does not know.
          runbook_url: docs/gateway/runbook.md#clearauthkeyrefused

      - alert: ClearAuthCallsSlow
        expr: histogram_quantile(0.95, sum by (le) (rate(clear_auth_gateway_request_duration_seconds_bucket[5m]))) > 10
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Over 5% of calls take more than 10 s.
          runbook_url: docs/gateway/runbook.md#clearauthcallsslow

      - alert: ClearAuthBadConfig
        expr: clear_auth_gateway_config_ok == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: A changed file is unusable, and the gateway would not start with it.
          runbook_url: docs/gateway/runbook.md#clearauthbadconfig

      - alert: ClearAuthCertificateExpiring
        expr: clear_auth_gateway_certificate_expiry_timestamp_seconds - time() > 0 < 14 * 86400
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "A gateway's certificate expires in {{ $value | humanizeDuration }}."
          runbook_url: docs/gateway/runbook.md#clearauthcertificateexpiring

      # Programs then fail in the handshake, so no call is counted.
      - alert: ClearAuthCertificateExpired
        expr: clear_auth_gateway_certificate_expiry_timestamp_seconds <= time()
        labels: { severity: critical }
        annotations:
          summary: A gateway's certificate has expired, so programs cannot connect to it.
          runbook_url: docs/gateway/runbook.md#clearauthcertificateexpired
