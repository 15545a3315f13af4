"""The benchmark suite and the paper's experiments. See docs/performance.md."""
