# Prometheus alert rules for loopmix nodes, which they expect to be scraped by the job `loopmix`.
groups:
  - name: loopmix
    rules:
      - alert: LoopmixDown
        expr: up{job="loopmix"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer; see `journalctl -u loopmix`."

      - alert: LoopmixNotServing
        expr: loopmix_alarm{alarm="not_serving"} == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} forwards nothing; `loopmix status` says why."

      - alert: LoopmixLoopsBlocked
        expr: loopmix_alarm{alarm="loops"} == 1
        labels: {severity: critical}
        annotations:
          summary: "The loops of {{ $labels.instance }} do not return: an outage, or an attack."

      - alert: LoopmixFilterFull
        expr: loopmix_alarm{alarm="filter_full"} == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} refuses packets until the epoch ends; raise `max_rate`."

      - alert: LoopmixStoreFailing
        # The alarm can come and go, as connections are replaced.
        expr: avg_over_time(loopmix_alarm{alarm="store"}[2m]) > 0.3
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot store or read mail; `loopmix status` says why."

      - alert: LoopmixMailLost
        expr: increase(loopmix_mail_lost_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A failover lost stored mail of {{ $labels.instance }}; replicate synchronously."

      - alert: LoopmixTopologyRunningOut
        expr: loopmix_topology_epochs_ahead == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has no document for the next epoch; check the authority."

      - alert: LoopmixStalling
        expr: max_over_time(loopmix_alarm{alarm="stalled"}[10m]) == 1
        labels: {severity: warning}
        annotations:
          summary: "A thread of {{ $labels.instance }} has stalled; check what else runs on its core."

      - alert: LoopmixSendStalled
        expr: max_over_time(loopmix_alarm{alarm="send_stalled"}[10m]) == 1
        labels: {severity: warning}
        annotations:
          summary: "The NIC of {{ $labels.instance }} stopped taking packets; check its link and `dmesg`."

      - alert: LoopmixRestarting
        expr: resets(loopmix_uptime_seconds[30m]) > 2
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps restarting; see `journalctl -u loopmix`."

      - alert: LoopmixSuspectNode
        expr: loopmix_loop_suspect == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} loses more loops of {{ $labels.instance }} than its layer does."

      - alert: LoopmixShedding
        expr: |
          sum without (reason) (rate(loopmix_dropped_total{reason=~"overload|receive_ring_full|handoff_full"}[5m]))
            / rate(loopmix_received_total[5m]) > 0.001
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} gets more than it can unwrap; add workers, or look for a flood."

      - alert: LoopmixCannotSend
        expr: sum without (reason) (rate(loopmix_dropped_total{reason=~"no_route|send_failed"}[2m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot reach a next hop; check its link and its routes."

      - alert: LoopmixWorkerBusy
        expr: avg_over_time(loopmix_worker_capacity_used_ratio[10m]) > 0.8
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Worker {{ $labels.worker }} of {{ $labels.instance }} is near its limit."

      - alert: LoopmixPoolCrowded
        expr: loopmix_pool_packets / loopmix_pool_capacity > 0.75
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refuses long delays; raise `held_packets`."

      # The window spans an epoch of the default length, since the fill starts anew with each.
      - alert: LoopmixFilterFilling
        expr: max_over_time(loopmix_filter_fill_ratio[25m]) > 0.8
        labels: {severity: warning}
        annotations:
          summary: "A replay filter of {{ $labels.instance }} is nearly full; raise `max_rate`."

      - alert: LoopmixLate
        expr: histogram_quantile(0.99, rate(loopmix_lateness_seconds_bucket[5m])) > 0.01
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Packets leave {{ $labels.instance }} over 10 ms late; run `loopmix doctor`."
