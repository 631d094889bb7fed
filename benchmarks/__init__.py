"""Speed, memory and statistical figures, each beside a baseline from the same run. See docs/benchmarks.md."""
