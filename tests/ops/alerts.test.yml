# For `promtool test rules`: of two nodes, only the one in trouble raises each alert.
rule_files: [../../packaging/prometheus/alerts.yml]
tests:
  - interval: 15s
    input_series:
      - { series: 'coopmint_ledger_entries{instance="stuck"}', values: 10+10x40 }
      - { series: 'coopmint_ledger_final_entries{instance="stuck"}', values: 5+0x40 }
      - { series: 'coopmint_ledger_entries{instance="busy"}', values: 10+10x40 }
      - { series: 'coopmint_ledger_final_entries{instance="busy"}', values: 5+10x40 }
      - { series: 'coopmint_throttled_rejections_total{instance="stuck"}', values: 0+0x40 }
      - { series: 'coopmint_connections_turned_away_total{instance="busy",listener="http"}', values: 0+900x40 }
    alert_rule_test:
      - eval_time: 9m
        alertname: CoopmintNothingBecomesFinal
        exp_alerts:
          - exp_labels: { instance: stuck, severity: critical }
            exp_annotations: { summary: stuck holds entries that are not becoming final. }
      - eval_time: 9m
        alertname: CoopmintFlooded
        exp_alerts:
          - exp_labels: { instance: busy, severity: warning }
            exp_annotations: { summary: busy is slowing peers down or turning them away. }
