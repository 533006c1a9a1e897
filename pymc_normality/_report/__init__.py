"""Verdicts, text, HTML, plots and ArviZ groups, made from the results of the numerics."""
