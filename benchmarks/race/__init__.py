"""Races against other samplers.

Read ``races.py`` for who meets whom on which models, ``contenders.py`` for what is timed,
``runs.py`` for how, ``results.py`` for the finished runs, and ``tables.py`` for the figures.
"""
