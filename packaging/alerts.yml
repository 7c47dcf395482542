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
          summary: "An end of the tunnel at {{ $labels.instance }} keeps restarting."
      - alert: RefrainResetsConnections
        expr: increase(refrain_accelerate_reset_connections_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has had to reset accelerated connections; an end has died while it held their bytes, or an outage has lasted 20 minutes."
      - alert: RefrainAccelerationFull
        expr: rate(refrain_accelerate_no_room_connections_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Connections at {{ $labels.instance }} pass without acceleration; raise accelerate-memory."
      - alert: RefrainLossNotRepaired
        expr: rate(refrain_unrepaired_datagrams_total[5m]) > 0.01 * (rate(refrain_acknowledged_datagrams_total[5m]) + rate(refrain_lost_datagrams_total[5m]))
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The WAN loses over 1% of what {{ $labels.instance }} sends, and that is not repaired; check the link and wan-rate."
      - alert: RefrainStoresNotSaved
        expr: increase(refrain_store_disk_errors_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot use store-dir, so a restart will cost savings; refrain status says why."
      - alert: RefrainStoreDiskFails
        expr: refrain_disk_healthy == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "store-disk of {{ $labels.instance }} is slow, full, damaged or unused, which costs savings; refrain status says which."
      - alert: RefrainCacheDiskFails
        expr: increase(refrain_cache_disk_errors_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The disk of cache-dir at {{ $labels.instance }} is full or failing."
      - alert: RefrainLabelConflict
        expr: increase(refrain_label_conflicts_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has seen one label with two contents; a server changes files without changing their ETags."
      - alert: RefrainPeerDown
        expr: refrain_peer_up == 0 and max_over_time(refrain_peer_up[1h]) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.peer }} was up at {{ $labels.instance }} within the hour, and is not now."
      - alert: RefrainPeerHasTwins
        expr: refrain_peer_twins > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Two machines call {{ $labels.instance }} with the key of {{ $labels.peer }}; give each its own."
