"""Run with `python -m benchmarks`. The method and the results are in docs/benchmarks.md."""
