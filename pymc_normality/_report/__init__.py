"""``Report``, and what it turns into.

Read ``report``; then ``sample``, ``export`` with ``storage``, ``page`` with ``html``, and
``plots``.
"""
