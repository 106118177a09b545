# For `promtool test rules`: every alert fires for a sick node, and none for a healthy one.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="loopmix", instance="sick"}', values: 0x30}
      - {series: 'loopmix_alarm{instance="sick", alarm="not_serving"}', values: 1x30}
      - {series: 'loopmix_alarm{instance="sick", alarm="loops"}', values: 1x30}
      - {series: 'loopmix_alarm{instance="sick", alarm="filter_full"}', values: 1x30}
      - {series: 'loopmix_alarm{instance="sick", alarm="store"}', values: 1x28 0 1}
      - {series: 'loopmix_mail_lost_total{instance="sick"}', values: 0x20 7x9}
      - {series: 'loopmix_alarm{instance="sick", alarm="stalled"}', values: 0x24 1 0x4}
      - {series: 'loopmix_alarm{instance="sick", alarm="send_stalled"}', values: 0x24 1 0x4}
      - {series: 'loopmix_topology_epochs_ahead{instance="sick"}', values: 0x30}
      - {series: 'loopmix_uptime_seconds{instance="sick"}', values: 0+60x9 0+60x6 0+60x6 0+60x6}
      - {series: 'loopmix_loop_suspect{instance="sick", node="mix-b"}', values: 1x30}
      - {series: 'loopmix_received_total{instance="sick"}', values: 0+1000x30}
      - {series: 'loopmix_dropped_total{instance="sick", reason="overload"}', values: 0+2x30}
      - {series: 'loopmix_dropped_total{instance="sick", reason="no_route"}', values: 0+1x30}
      - {series: 'loopmix_worker_capacity_used_ratio{instance="sick", worker="0"}', values: 0.9x30}
      - {series: 'loopmix_pool_packets{instance="sick"}', values: 80x30}
      - {series: 'loopmix_pool_capacity{instance="sick"}', values: 100x30}
      - {series: 'loopmix_filter_fill_ratio{instance="sick"}', values: 0+0.045x20 0+0.045x9}
      - {series: 'loopmix_lateness_seconds_bucket{instance="sick", le="0.01"}', values: 0+90x30}
      - {series: 'loopmix_lateness_seconds_bucket{instance="sick", le="0.1"}', values: 0+100x30}
      - {series: 'loopmix_lateness_seconds_bucket{instance="sick", le="+Inf"}', values: 0+100x30}

      # It has been restarted once, and is sent junk.
      - {series: 'up{job="loopmix", instance="well"}', values: 1x28 0 1}
      - {series: 'loopmix_alarm{instance="well", alarm="not_serving"}', values: 0x29 1}
      - {series: 'loopmix_alarm{instance="well", alarm="loops"}', values: 0x30}
      - {series: 'loopmix_alarm{instance="well", alarm="store"}', values: 0x29 1}
      - {series: 'loopmix_topology_epochs_ahead{instance="well"}', values: 3x30}
      - {series: 'loopmix_uptime_seconds{instance="well"}', values: 0+60x29 1}
      - {series: 'loopmix_received_total{instance="well"}', values: 0+10000x30}
      - {series: 'loopmix_dropped_total{instance="well", reason="overload"}', values: 0+1x30}
      - {series: 'loopmix_dropped_total{instance="well", reason="bad_seal"}', values: 0+5000x30}
      - {series: 'loopmix_dropped_total{instance="well", reason="no_route"}', values: 7x30}
      - {series: 'loopmix_worker_capacity_used_ratio{instance="well", worker="0"}', values: 0.5x29 1}
      - {series: 'loopmix_pool_packets{instance="well"}', values: 50x30}
      - {series: 'loopmix_pool_capacity{instance="well"}', values: 100x30}
      - {series: 'loopmix_filter_fill_ratio{instance="well"}', values: 0+0.02x20 0+0.02x9}
      - {series: 'loopmix_lateness_seconds_bucket{instance="well", le="0.001"}', values: 0+100x30}
      - {series: 'loopmix_lateness_seconds_bucket{instance="well", le="+Inf"}', values: 0+100x30}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertstate="firing"})
        eval_time: 30m
        exp_samples:
          - {labels: '{instance="sick"}', value: 17}
