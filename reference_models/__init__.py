"""Models whose posterior is known, for the tests and the benchmarks alike."""
