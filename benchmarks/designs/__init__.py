"""What the benchmarks run on. Those named for validation have guided no tuning."""
