"""The three steps joined, for every entry point that needs a diagnosis.

``steps`` fits, weighs and judges. ``reach`` holds what draws need of that, and ``assess`` the rest.
``hindsight`` holds a verdict to the final draws. ``diagnosis`` tells a model from a report.
"""
