# yaml-language-server: $schema=node_modules/effect-resilience/config.schema.json
budgets:
  bank: { ratio: 0.1 }

pipelines:
  payments:
    - timeout: 2s
    - circuitBreaker: { failureRatio: 0.5, minimumThroughput: 10 }
    - retry: { maxRetries: 3, delay: 200ms, handle: [TimeoutRejected], budget: bank }
    - timeout: 10s
  search:
    - bulkhead
    - keyed:
        maxKeys: 10000
        strategies:
          - rateLimiter: { limit: 100, window: 1m }
    - fallback: { action: noResults }
