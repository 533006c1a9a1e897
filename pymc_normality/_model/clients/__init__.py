"""Libraries that build a PyMC model for their users, and what each expects of its results."""
