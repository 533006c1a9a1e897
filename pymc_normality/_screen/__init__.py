"""The three steps joined, for every entry point that needs a diagnosis.

``steps`` fits, weighs and judges. ``assess`` holds what they found, and ``diagnosis`` tells a model
from a report that lends one.
"""
