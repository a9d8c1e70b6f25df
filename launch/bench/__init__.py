"""The benchmark. launch/benchmark runs it, and docs/performance.md explains it."""
