"""Benchmarks. Each runs as `python -m benchmarks.NAME` from the project's root."""
