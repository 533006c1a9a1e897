"""The five kinds of plot that ``Report.plot`` draws.

In reading order:

- ``choice``: checks the arguments, says why a plot is impossible, and calls the one that is wanted.
- ``selection``: turns ``var_names`` into positions of scalars.
- ``errors``: draws each scalar's errors against the thresholds.
- ``marginals``: draws true marginals with the normal's over them.
- ``coverage``: draws the nominal probability of the normal's regions against the actual one.
- ``density_plots``: chooses the density and the parameters for rays and contours.
- ``cross_sections``: evaluates that density along rays and on a plane.
- ``rays_and_contours``: draws those values.
- ``style``: the colours and labels that all share.
"""
