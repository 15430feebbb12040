# Example Prometheus alert rules. The server's scrape job is assumed to be "subspace-cusum".
groups:
  - name: subspace-cusum
    rules:
      - alert: SubspaceCusumDown
        expr: up{job="subspace-cusum"} == 0 or subspace_cusum_ready == 0
        for: 3m
        annotations:
          summary: The server is down or not ready; /readyz says why.
      - alert: SubspaceCusumStreamInAlarm
        expr: subspace_cusum_streams{state="alarm"} > 0
        annotations:
          summary: "{{ $value }} streams are in alarm."
      - alert: SubspaceCusumAlarmRaised
        expr: increase(subspace_cusum_events_total{type="alarm"}[5m]) > 0
        annotations:
          summary: An alarm was raised, perhaps one too short to be seen by a scrape.
      - alert: SubspaceCusumStreamUnwatched
        expr: subspace_cusum_troubled_streams > 0
        for: 5m
        annotations:
          summary: "{{ $value }} streams are {{ $labels.trouble }}."
      - alert: SubspaceCusumRefusingRequests
        expr: rate(subspace_cusum_refusals_total{code=~"overloaded|disk_full|unavailable|invalid_samples"}[5m]) > 0
        for: 10m
        annotations:
          summary: Requests keep being refused with {{ $labels.code }}.
      - alert: SubspaceCusumSlowIngest
        expr: histogram_quantile(0.99, rate(subspace_cusum_ingest_seconds_bucket[5m])) > 1
        for: 10m
        annotations:
          summary: One batch in a hundred takes over a second to store.
      - alert: SubspaceCusumDiskFilling
        expr: predict_linear(subspace_cusum_disk_free_bytes[6h], 86400) < 0
        for: 30m
        annotations:
          summary: At this rate the disk is full within a day.
      - alert: SubspaceCusumEventsPassedOver
        expr: increase(subspace_cusum_deliveries_total{outcome=~"abandoned|expired"}[10m]) > 0
        annotations:
          summary: "Events never reached {{ $labels.outlet }}."
      - alert: SubspaceCusumDeliveryFailing
        expr: subspace_cusum_delivery_failing > 0
        for: 10m
        annotations:
          summary: Events are not reaching a webhook or the MQTT broker.
