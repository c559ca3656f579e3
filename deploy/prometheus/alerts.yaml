# Expects a scrape job named rangecache, on the admin listeners.
groups:
  - name: rangecache
    rules:
      - alert: RangecacheDown
        expr: up{job="rangecache"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer"

      - alert: RangecacheDegraded
        expr: rangecache_degraded == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is degraded; /healthz gives the reasons"

      - alert: RangecacheDirectoryDown
        expr: rangecache_directory_up == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot write to {{ $labels.directory }}"

      - alert: RangecacheDiskCrowded
        expr: rangecache_limit_bytes < 0.5 * rangecache_size_bytes
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} can use under half of {{ $labels.directory }}, as `min_free` comes first"

      - alert: RangecacheRefusingWrites
        expr: rate(rangecache_refused_writes_total[5m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot store what it fetches"

      - alert: RangecacheDamageFound
        expr: increase(rangecache_repaired_blocks_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} found missing or damaged blocks; check the disk"

      - alert: RangecacheWrongChecksums
        expr: increase(rangecache_checksum_failures_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} discarded content with a wrong checksum"

      - alert: RangecacheOriginFailing
        expr: rate(rangecache_origin_failures_total[5m]) > 0.1 * rate(rangecache_origin_latency_seconds_count[5m])
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} often gets no answer from the origin of {{ $labels.namespace }}"

      - alert: RangecacheUploadsParked
        expr: rangecache_uploads_parked > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has writes that wait for an operator; see `rangecache uploads list`"

      - alert: RangecacheUploadsLate
        expr: rangecache_upload_oldest_age_seconds > 3600
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} holds a write that has been unsent for over an hour"
