# yaml-language-server: $schema=../../config.schema.json
# Edit this file while the example runs. Each strategy wraps those above it.
pipelines:
  inventory:
    - chaosFault: { rate: 0, error: outage } # Raise the rate to 1, and the circuit opens.
    - timeout: 500ms
    - circuitBreaker: { consecutiveFailures: 5, breakDuration: 10s }
    - retry: { maxRetries: 2, delay: 50ms }
    - rateLimiter: { limit: 1000, window: 1m }

http:
  shipping:
    attemptTimeout: 2s
    circuitBreaker: { consecutiveFailures: 8, breakDuration: 15s }
    retry: { maxRetries: 1, delay: 50ms }
