"""Scripts that measure accuracy and speed. Run them as `python -m benchmarks.NAME`."""
