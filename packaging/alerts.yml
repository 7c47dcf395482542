groups:
  - name: refrain
    rules:
      - alert: RefrainTunnelDown
        expr: refrain_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No data crosses the tunnel at {{ $labels.instance }}; refrain status says why."
      - alert: RefrainDropsFrames
        expr: sum by (instance) (rate(refrain_dropped_frames_total{reason!~"local-station|queue-delay"}[5m])) > 0.01 * sum by (instance) (rate(refrain_lan_receive_frames_total[5m]) + rate(refrain_lan_transmit_frames_total[5m]))
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} drops over 1% of its frames."
      - alert: RefrainChecksumFailed
        expr: increase(refrain_dropped_frames_total{reason="checksum"}[1h]) > 0
        labels: {severity: critical}
        annotations:
          summary: "A rebuilt frame failed its checksum at {{ $labels.instance }}; test the memory of both ends."
      - alert: RefrainShedsLoad
        expr: avg_over_time(refrain_shedding[15m]) > 0.5
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is overloaded and saves less; add workers."
      - alert: RefrainPeerRestarts
        expr: increase(refrain_epochs_total[1h]) > 3
        labels: {severity: warning}
        annotations:
          summary: "An end of the tunnel at {{ $labels.instance }} keeps restarting, which empties the stores."
      - alert: RefrainResetsConnections
        expr: increase(refrain_accelerate_reset_connections_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has had to reset accelerated connections; its peer has restarted or stayed away."
