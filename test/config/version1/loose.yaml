Pipelines:
  order-api:
    - &short { Timeout: PT1.5S }
    - circuit_breaker: { failure-ratio: "0.25", BREAK_DURATION: "00:00:30", ignore: "NotFound, @app/Conflict" }
    - retry: { max-retries: infinite, max_elapsed: 1m30s, handle: [timeout-rejected, effect/sql/SqlError], wrapExhausted: "yes" }
    - rateLimiter: { limits: [{ algorithm: TOKEN_BUCKET, limit: 1_000, window: 1 hour, burst: 10 }] }
    - caching: { ttl: 1d, sliding: off, keyFor: byUser }
  other: [*short, adaptiveBulkhead, throttle, { use: signing }]
