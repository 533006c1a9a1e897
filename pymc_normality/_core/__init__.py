"""What every folder shares.

Read ``density``, ``normal`` and ``layout``. The rest is for the edges: ``arguments``, ``words``
and ArviZ's ``containers``. ``sparse`` has two helpers.
"""
