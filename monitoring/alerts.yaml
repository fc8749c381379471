# Prometheus alert rules for the metrics of Telemetry.layer(). The thresholds are starting points.
groups:
  - name: effect-resilience
    rules:
      - alert: ResilienceCallsFailing
        expr: |
          sum by (job, pipeline) (rate(resilience_pipeline_duration_seconds_count{outcome=~"failure|defect"}[5m]))
            / sum by (job, pipeline) (rate(resilience_pipeline_duration_seconds_count[5m])) > 0.1
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $value | humanizePercentage }} of the calls through {{ $labels.pipeline }} fail or are rejected"
      - alert: ResilienceCircuitOpened
        expr: |
          sum by (job, pipeline, strategy) (increase(resilience_events_total{event="CircuitOpened"}[5m])) > 0
        labels: { severity: warning }
        annotations:
          summary: "The circuit {{ $labels.strategy }} in {{ $labels.pipeline }} has opened"
      # Only a call can close a circuit, so one that gets no calls is no reason to wake anybody. Of many keys the gauge
      # shows the highest state, and one isolated key (3) must not hide the others.
      - alert: ResilienceCircuitStaysOpen
        expr: |
          max by (job, pipeline, strategy) (resilience_circuit_state < 3) > 0
            and on (job, pipeline) increase(resilience_events_total{event="CircuitRejected"}[2m]) > 0
          or max by (job, pipeline, strategy) (resilience_circuit_state) > 0
            and on (job, pipeline) (
              increase(resilience_events_total{event="CircuitHalfOpened"}[2m]) > 0
              or increase(resilience_pipeline_duration_seconds_count{error="BrokenCircuit"}[2m]) > 0
            )
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "The circuit {{ $labels.strategy }} in {{ $labels.pipeline }} does not close"
      - alert: ResilienceCircuitLeftIsolated
        expr: |
          max by (job, pipeline, strategy) (resilience_circuit_state) == 3
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "The circuit {{ $labels.strategy }} in {{ $labels.pipeline }} is still isolated by hand"
      - alert: ResilienceCallsShed
        expr: |
          sum by (job, pipeline, strategy, event) (rate(resilience_events_total{event=~"RateLimited|BulkheadFull|Throttled"}[5m])) > 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.strategy }} in {{ $labels.pipeline }} turns away {{ $value | humanize }} calls a second"
      - alert: ResilienceRetryBudgetSpent
        expr: |
          sum by (job, pipeline, strategy) (rate(resilience_events_total{event="BudgetSpent"}[5m])) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.strategy }} in {{ $labels.pipeline }} has no budget left for retries"
      - alert: ResilienceFallbackHidesOutage
        expr: |
          sum by (job, pipeline) (rate(resilience_events_total{event="Fallback"}[5m]))
            / sum by (job, pipeline) (rate(resilience_pipeline_duration_seconds_count[5m])) > 0.1
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value | humanizePercentage }} of the answers of {{ $labels.pipeline }} are substitutes"
      - alert: ResilienceConfigurationRefused
        expr: |
          max by (job, instance) (resilience_config_refused) == 1
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has refused its latest configuration, and runs on an earlier one"
      - alert: ResilienceStoreDown
        expr: |
          max by (job, instance) (resilience_store_down) == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot use its shared store, so its limits are not shared"
