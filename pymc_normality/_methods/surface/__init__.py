"""A regression's expectation surface at an estimate, which curvature and influence start from.

The surface is the set of mean vectors that the parameters can give the observations. It has one
dimension for each *cell*, which is one observation, or one category of a categorical one.

- ``surface``: the surface as arrays and derivatives, with no PyMC.
- ``cells``: the numbers that describe each cell, evaluated from the model's graphs.
- ``fit``: finds the estimate, builds the surface there, and says which parameters move the means
  and which are dispersions.
"""
