"""Small random models with discrete variables, held to the brute-force sum of PyMC's log density.

The variables enter the expressions of ``models`` wherever an array of parameters could.
"""

from itertools import product
from math import prod

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.testing import assert_allclose
from scipy.special import logsumexp

from pymc_normality._model.discrete.posterior import posterior_for
from pymc_normality._model.graphs.model_graphs import ModelGraphs
from tests.generated.holding import AS_WRITTEN, Trial
from tests.generated.models import InPyMC

MAX_STATES = 64  # of all the discrete scalars together
COUNTS = range(16)  # hold all but 1e-8 of a Poisson whose mean is at most 2


class WithDiscrete(InPyMC):
    """``supports`` has the values of each discrete variable, and ``states`` counts them jointly."""

    def __init__(self, seed):
        super().__init__(seed)
        self.all_normal, self.supports, self.states, self.discrete = False, {}, 1, []

    def effect(self, shape):
        if self.discrete and self.chance(0.45):
            return super().effect(shape)
        z, values = self.discrete_array(shape)
        if z is None:
            return super().effect(shape)
        state = z - values[0]
        uses = [
            lambda: z * self.mu,
            lambda: pt.switch(state > 0, super(WithDiscrete, self).effect(shape), self.mu / 2),
            lambda: (self.array(shape) < z - 0.5) * self.mu,
            lambda: pt.log1p(state) + self.array(shape),
        ]
        if values is not COUNTS:
            levels = self.rng().normal(size=len(values))
            uses += [
                lambda: pt.as_tensor(levels)[state],
                lambda: (levels * self.mu + levels[::-1])[state],
                lambda: pt.eye(len(values))[state] @ (levels * self.mu),
            ]
        return self.shaped(pt.broadcast_to(self.pick(uses)(), self.size(shape)), shape)

    def rng(self):
        return np.random.default_rng(self.random.getrandbits(32))

    def discrete_array(self, shape):
        """A variable that broadcasts to this shape, and its values; it may already be in use."""
        known = [(z, values) for own, z, values in self.discrete if own in (shape, ())]
        if known and self.chance(0.3):
            return self.pick(known)
        kind, values = self.pick(
            [("flag", range(2))] * 4
            + [("label", range(3)), ("binomial", range(3)), ("uniform", range(-1, 2))]
            + [("count", COUNTS)]
        )
        for own in (shape, self.narrower(shape), ()):
            states = self.states * len(values) ** prod(self.lengths(own))
            if states <= MAX_STATES:
                self.states = states
                z = self.shaped(self.prior(kind, own, values), own)
                self.discrete.append((own, z, values))
                if own and values is not COUNTS and self.chance(0.4):
                    self.chain(z - values[0], len(values))
                return z, values
        return self.pick(known) if known else (None, None)

    def prior(self, kind, shape, values):
        name, size = self.name("z"), self.size(shape)
        self.supports[name] = values
        parents = [z for own, z, _ in self.discrete if own in (shape, ())]
        p = pt.sigmoid(self.mu / 2 + (self.pick(parents) / 4 if parents else 0))
        p = self.pick([p, p, 0.3])
        if kind == "flag":
            flags = [z for own, z, x in self.discrete if x == range(2) and own in (shape, ())]
            gate = self.pick(flags) if flags and self.chance(0.3) else 1  # as in survival
            return pm.Bernoulli(name, gate * p, shape=size)
        if kind == "label":
            p = pt.as_tensor(p)
            return pm.Categorical(name, pt.stack([p / 2, p / 2, 1 - p], axis=-1), shape=size)
        if kind == "binomial":
            return pm.Binomial(name, 2, p, shape=size)
        if kind == "uniform":
            return pm.DiscreteUniform(name, -1, 1, shape=size)
        return pm.Poisson(name, p / 2, shape=size)

    def chain(self, z, states):
        """Tie neighbours along the last axis together."""
        moves = self.rng().normal(size=(states, states)) * pt.tanh(self.mu)
        links = moves[z[..., :-1], z[..., 1:]]
        forms = [links, links.sum(), -links.sum(-1) / 2 + self.mu / 9, pt.eq(z[1:], z[:-1]).sum()]
        pm.Potential(self.name("links"), self.pick(forms))

    def observe(self, mean, shape):
        if not self.discrete:
            mean = mean + self.effect(shape)
        z, values = self.pick(
            [(z, x) for own, z, x in self.discrete if own in (shape, ())] or [(0, 0)]
        )
        if values not in (range(2), range(3)) or self.chance(0.75):
            return super().observe(mean, shape)
        # Some of the states are then impossible.
        y = self.bare(self.array(shape, lambda rng, size: rng.integers(2, size=size)))
        if values == range(2):
            return pm.Bernoulli(self.name("y"), z * pt.sigmoid(pt.tanh(mean)), observed=y)
        return pm.Binomial(self.name("y"), z, pt.sigmoid(pt.tanh(mean)), observed=y)


class DiscreteTrial(Trial):
    recipe_class = WithDiscrete

    def joint_values(self):
        """Every joint value of the discrete variables, as dicts by name."""
        shapes = {v.name: v.shape for v in self.joint.named_layout.variables}
        supports = self.recipe.supports
        each = [
            [np.reshape(x, shapes[name]) for x in product(values, repeat=prod(shapes[name]))]
            for name, values in supports.items()
        ]
        return [dict(zip(supports, arrays, strict=True)) for arrays in product(*each)]

    def terms_of_sum(self, layout, point, mode=AS_WRITTEN):
        """PyMC's log density at a point, for each of the ``joint_values``."""
        continuous = layout.unravel(point)
        logps = [
            self.function(mode)(
                np.asarray((continuous | discrete)[x.name], x.dtype) for x in self.model.value_vars
            )
            for discrete in self.joint_values()
        ]
        return np.where(np.isfinite(logps), logps, -np.inf)

    def truth(self, layout, points, mode=AS_WRITTEN):
        return np.array([logsumexp(self.terms_of_sum(layout, x, mode)) for x in points])

    def run(self):
        posterior = posterior_for(ModelGraphs(self.model, "numpy"))
        self.joint = posterior.joint
        points, logp = self.density(posterior)
        self.nested(posterior, points, logp)
        if np.isfinite(logp[0]) and posterior.graphs.ranges:
            self.conditional(posterior, points[0], logp[0])
        self.done["joint states"] += self.recipe.states
        return self.done

    def conditional(self, posterior, point, logp):
        """The probability of every joint state, from the tables that draws are made from."""
        summation, ranges = posterior.graphs.summation(), posterior.graphs.ranges
        states = np.array(
            [
                np.concatenate(
                    [values[rv.name].ravel() - span.lower for rv, span in ranges.items()]
                )
                for values in self.joint_values()
            ],
            int,
        )
        # A variable that is dropped leaves several rows for one state.
        distinct, rows = np.unique(states, axis=0, return_inverse=True)
        theirs = np.exp(self.terms_of_sum(posterior.layout(), point) - logp)
        messages = summation.messages(posterior.tables()(point[None]))
        ours = np.exp(messages.log_probability(distinct))
        assert_allclose(ours, np.bincount(rows.ravel(), theirs), rtol=1e-4, atol=1e-6)
        self.done["conditional distributions"] += 1
