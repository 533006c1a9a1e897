"""The race of ``pmn.sample`` against nutpie, and its models."""
