"""Variable elimination on a factor graph of discrete scalars, in NumPy. It knows no PyMC.

The log density of the scalars is a sum of *factors*. A factor is a table with an entry for each
joint state of a few scalars, which are its *scope*. To eliminate a scalar, add up the factors that
hold it, over the states of its *clique* (itself and its neighbours), and take the log-sum-exp over
its own states. That leaves a new factor of the neighbours, a *message* (Koller and Friedman 2009,
chapter 9). Scalars that share no factor are eliminated side by side, in one step.

Read in this order:

- ``factors``: where the entries of the factors lie in one flat vector.
- ``order``: which scalars are eliminated together, and when.
- ``plan``: each step as products with fixed sparse matrices.
- ``messages``: runs a plan, for the sum, for marginal probabilities and for exact draws.
"""
