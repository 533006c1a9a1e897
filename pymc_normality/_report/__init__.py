"""``Report``, and what it turns into: draws, ArviZ groups, plots and a web page.

In reading order:

- ``report``: the class, whose methods each call one of the modules below, and ``from_arviz``.
- ``routes``: the three ways to draws, which are the normal, corrected draws and NUTS.
- ``container``: puts draws and their report in an ArviZ container, and warns of their faults.
- ``export``: ``Report.to_arviz``.
- ``storage``: the groups in which a report is stored, and the version of that format.
- ``record``: the results as named arrays, which one of those groups and a pickle both hold.
- ``stored_check``: adds the check against MCMC draws to that record.
- ``plots``: ``Report.plot``.
- ``page``: ``Report.to_html``, which gathers the plots and writes the file.
- ``html``: the contents of that page, and of the view in a notebook.
- ``markup``: escaped tags, tables and formatted numbers, from which those are built.
- ``old_pickles``: lets the pickles of earlier releases load.
"""
