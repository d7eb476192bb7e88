# Prometheus alert rules for the gateway. Scrape /-/metrics on the --monitor-listen address, since the
# main address hides the workspaces' own series. The first rule takes that job to be named `clear-auth`.
#
# Test a change with: promtool test rules alerts.test.yml
groups:
  - name: clear-auth
    rules:
      - alert: ClearAuthGatewayDown
        expr: up{job="clear-auth"} == 0 or absent(up{job="clear-auth"})
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: A gateway cannot be scraped.

      # Each new try shows as `refreshing` for a moment, which would restart a plain `for`. So these two
      # rules look at the share of the last five minutes that was spent in the state.
      - alert: ClearAuthNoToken
        expr: max by (workspace) (avg_over_time(clear_auth_gateway_workspace_state{state="unavailable"}[5m])) > 0.5
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.workspace }} has no token, so its calls fail. /-/status gives the cause."

      - alert: ClearAuthDegraded
        expr: max by (workspace) (avg_over_time(clear_auth_gateway_workspace_state{state="degraded"}[5m])) > 0.5
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.workspace }} cannot get its next token. /-/status gives the cause."

      # The most that was left in the last day stands for the quota, which differs between workspaces.
      - alert: ClearAuthQuotaLow
        expr: |
          min by (manager) (clear_auth_quota_left)
            < 0.25 * max by (manager) (max_over_time(clear_auth_quota_left[25h]))
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.manager }} has used most of its token quota. Look for another user of its secret."

      - alert: ClearAuthBadConfig
        expr: clear_auth_gateway_config_ok == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: A changed file is unusable, and the gateway would not start with it. Its log names the file.

      - alert: ClearAuthCallsFailing
        expr: |
          sum(rate(clear_auth_gateway_requests_total{outcome=~"upstream_failed|reply_failed"}[5m]))
            > 0.05 * sum(rate(clear_auth_gateway_requests_total{outcome!="monitoring"}[5m]))
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: Over 5% of calls get no complete answer from Clear.

      - alert: ClearAuthCallsSlow
        expr: histogram_quantile(0.95, sum by (le) (rate(clear_auth_gateway_request_duration_seconds_bucket[5m]))) > 10
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Over 5% of calls take more than 10 s.
