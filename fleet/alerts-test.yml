# Run with: promtool test rules fleet/alerts-test.yml
# In each test the alert must fire for the instance 'bad' and not for 'good'.
rule_files:
  - alerts.yml

tests:
  - input_series:
      - {series: 'up{job="airmend",instance="bad"}', values: 0x20}
      - {series: 'up{job="airmend",instance="good"}', values: 1x20}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="AirmendDown", alertstate="firing"})
        eval_time: 18m
        exp_samples: [{labels: '{instance="bad"}', value: 1}]
    interval: 1m
  - input_series:
      - {series: 'airmend_lost_total{instance="bad"}', values: 0+10x20}
      - {series: 'airmend_lost_total{instance="good"}', values: 0+1x20}
      - {series: 'airmend_delivered_total{instance="bad"}', values: 0+5000x20}
      - {series: 'airmend_delivered_total{instance="good"}', values: 0+5000x20}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="AirmendVideoLost", alertstate="firing"})
        eval_time: 18m
        exp_samples: [{labels: '{instance="bad"}', value: 1}]
    interval: 1m
  - input_series:
      - {series: 'airmend_peers{role="repair",instance="bad"}', values: 0x20}
      - {series: 'airmend_peers{role="repair",instance="good"}', values: 1x20}
      - {series: 'airmend_delivered_total{role="repair",instance="bad"}', values: 0+5000x20}
      - {series: 'airmend_delivered_total{role="repair",instance="good"}', values: 0+5000x20}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="AirmendNoPeer", alertstate="firing"})
        eval_time: 18m
        exp_samples: [{labels: '{instance="bad"}', value: 1}]
    interval: 1m
  - input_series:
      - {series: 'airmend_wrong_key_total{instance="bad"}', values: 0+60x20}
      - {series: 'airmend_wrong_key_total{instance="good"}', values: 7x20}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="AirmendKeyMismatch", alertstate="firing"})
        eval_time: 18m
        exp_samples: [{labels: '{instance="bad"}', value: 1}]
    interval: 1m
  - input_series:
      - {series: 'airmend_capped_total{instance="bad"}', values: 0+600x20}
      - {series: 'airmend_capped_total{instance="good"}', values: 0+6x20}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="AirmendOverheadCapped", alertstate="firing"})
        eval_time: 18m
        exp_samples: [{labels: '{instance="bad"}', value: 1}]
    interval: 1m
  - input_series:
      - {series: 'airmend_interface_overruns_total{instance="bad"}', values: 0+5x20}
      - {series: 'airmend_interface_overruns_total{instance="good"}', values: 5x20}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="AirmendOverrun", alertstate="firing"})
        eval_time: 18m
        exp_samples: [{labels: '{instance="bad"}', value: 1}]
    interval: 1m
  - input_series:
      - {series: 'airmend_interface_refused_flows_total{instance="bad"}', values: 0+1x20}
      - {series: 'airmend_interface_refused_flows_total{instance="good"}', values: 3x20}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="AirmendFlowLimit", alertstate="firing"})
        eval_time: 18m
        exp_samples: [{labels: '{instance="bad"}', value: 1}]
    interval: 1m
