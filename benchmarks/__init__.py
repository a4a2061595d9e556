"""Benchmarks of speed, memory and quality. See docs/performance.md and docs/quality.md."""
