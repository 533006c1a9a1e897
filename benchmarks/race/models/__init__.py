"""The models that only the races use."""
