# Example alerts, for nodes that are scraped as the job `coopmint`, one network to a Prometheus.
groups:
  - name: coopmint
    rules:
      - alert: CoopmintNodeDown
        expr: up{job="coopmint"} == 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} does not answer."

      - alert: CoopmintStalled
        expr: coopmint_stalled == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Payments are waiting at {{ $labels.instance }}. Its /ready says why."

      - alert: CoopmintNothingBecomesFinal
        expr: >-
          coopmint_ledger_entries > coopmint_ledger_final_entries
          and changes(coopmint_ledger_final_entries[2m]) == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} holds entries that are not becoming final."

      - alert: CoopmintBlockOverdue
        expr: time() - coopmint_block_timestamp_seconds > 2 * coopmint_block_interval_seconds + 60
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has seen no block for two intervals."

      - alert: CoopmintSlowFinality
        expr: >-
          histogram_quantile(0.99, rate(coopmint_answer_seconds_bucket{level="final"}[5m])) > 2
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "One payment in a hundred waits over 2 s at {{ $labels.instance }}."

      - alert: CoopmintSuperPeerNotVoting
        expr: coopmint_voting == 0 and on (instance) coopmint_node_info{role="super-peer"}
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has a seat and does not vote."

      - alert: CoopmintFlooded
        expr: >-
          rate(coopmint_throttled_rejections_total[5m]) > 100
          or sum without (listener) (rate(coopmint_connections_turned_away_total[5m])) > 10
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is slowing peers down or turning them away."

      - alert: CoopmintDiskFilling
        expr: >-
          coopmint_disk_free_bytes / coopmint_disk_bytes < 0.05
          or predict_linear(coopmint_disk_free_bytes[1h], 24 * 3600) < 0
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "The disk of {{ $labels.instance }} is nearly full, or will be within a day."

      - alert: CoopmintNetworkAlert
        expr: max(coopmint_alerts) > 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "The network operations agent has alerts open. The dashboard lists them."
