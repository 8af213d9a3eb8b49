# Prometheus alert rules. docs/operations.md says what to do about each.
groups:
  - name: tiercache
    rules:
      - alert: TiercacheDown
        expr: up{job="tiercache"} == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} does not answer"}
      - alert: TiercacheDiskFlood
        expr: tiercache_admission_state{state="flood"} == 1
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} blocks writes and caches nothing: its disk is full"}
      - alert: TiercacheDiskFilling
        expr: max without (state) (tiercache_admission_state{state=~"low|high"}) == 1
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} has stopped prefetching: its disk is over a watermark"}
      - alert: TiercacheOriginErrors
        expr: rate(tiercache_origin_errors_total[5m]) > 0.05 * rate(tiercache_origin_requests_total[5m])
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Over 5% of the origin requests of {{ $labels.instance }} fail"}
      - alert: TiercacheOriginSlow
        expr: histogram_quantile(0.9, rate(tiercache_origin_latency_seconds_bucket[10m])) > 1
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "A tenth of the downloads of {{ $labels.instance }} wait over a second"}
      - alert: TiercacheThrashing
        expr: rate(tiercache_origin_refetched_bytes_total[15m]) > 0.25 * rate(tiercache_origin_downloaded_bytes_total[15m])
        for: 30m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} keeps downloading what it has just evicted"}
      - alert: TiercacheDiskDamage
        expr: increase(tiercache_checksum_failures_total[1h]) + increase(tiercache_disk_errors_total[1h]) > 0
        labels: {severity: warning}
        annotations: {summary: "The disk of {{ $labels.instance }} returned errors or wrong bytes"}
      - alert: TiercacheOriginCorrupt
        expr: increase(tiercache_origin_mismatches_total[1h]) > 0
        labels: {severity: critical}
        annotations: {summary: "An origin gave {{ $labels.instance }} bytes that contradict a checksum"}
      - alert: TiercacheMirrorDoesNotFit
        expr: tiercache_unmirrored_bytes > 0
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} cannot hold all that it should mirror"}
      - alert: TiercacheDiskFailed
        expr: tiercache_disk_failed == 1
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.dir }} on {{ $labels.instance }} has been set aside"}
      - alert: TiercacheOriginDamaged
        expr: increase(tiercache_healed_blocks_total[1h]) > 0
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} had to take blocks from a fallback origin"}
      - alert: TiercachePeerErrors
        expr: rate(tiercache_peer_errors_total[5m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} keeps failing to read from its peers"}
