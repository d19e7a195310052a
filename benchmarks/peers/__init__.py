"""The other ways to do the same work, which the benchmarks run beside ours."""
