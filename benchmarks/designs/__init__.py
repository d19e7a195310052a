"""What the benchmarks run on. Those named for validation are not for tuning."""
