"""Small random models, each fixed by a seed, with the shapes on which rewrites go wrong.

One ``Recipe`` is followed by PyMC or by NumPy. The second gives other data for the same model and,
where all is normal, the closed form. A shape is a tuple of axis names and ones, so it holds for any
lengths, and no choice of structure depends on a length.
"""

import random

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor import ifelse
from scipy import stats

AXES = "abc"
MAX_VARIABLES = 2  # arrays, besides their means and scales
BENDS = (
    pt.tanh,
    pt.softplus,
    pt.abs,
    lambda x: pt.exp(x / 4),
    lambda x: pt.log(x + 3),  # NaN in places
    lambda x: pt.log(1 - pt.sigmoid(pt.tanh(x))),
    lambda x: pt.log1mexp(-1 - pt.tanh(x) ** 2),
    lambda x: pt.maximum(x, 0.1),
    lambda x: pt.clip(x, -1, 1.5),
    lambda x: x**2 / 2,
)


class Recipe:
    """What is drawn from a seed. Another ``data_set`` has other lengths and values in ``data``."""

    def __init__(self, seed, data_set=0):
        self.seed, self.data_set, self.random = seed, data_set, random.Random(seed)
        self.all_normal = self.chance(0.15)
        self.source = {x: self.pick(["fixed", "fixed", "data", "dims"]) for x in AXES}
        self.may_be_empty = {x: x != "c" and self.chance(0.3) for x in AXES}
        self.length = {}
        for i, x in enumerate(AXES):
            rng = np.random.default_rng([seed, i, data_set * (self.source[x] != "fixed")])
            self.length[x] = int(rng.choice([0, 0, 1, 2] if self.may_be_empty[x] else [1, 2, 3, 4]))
        self.data, self.scales, self.variables, self.count = {}, {}, [], 0

    def chance(self, p):
        return self.random.random() < p

    def pick(self, options):
        return options[self.random.randrange(len(options))]

    def name(self, stem):
        self.count += 1
        return f"{stem}{self.count}"

    def lengths(self, shape):
        return tuple(self.length.get(x, x) for x in shape)

    def array(self, shape, draw=lambda rng, size: rng.normal(size=size), changing=False):
        """A constant or a ``pm.Data``, which it must be if data set its shape."""
        name = self.name("data")
        changing |= self.chance(0.3) | any(self.source.get(x, "fixed") != "fixed" for x in shape)
        rng = np.random.default_rng([self.seed, 9, self.count, self.data_set * changing])
        values = np.asarray(draw(rng, self.lengths(shape)))
        if not changing:
            return values
        self.data[name] = values
        return self.container(name, values, shape)

    def positive(self, shape):
        return self.array(shape, lambda rng, size: rng.uniform(0.5, 1.5, size))

    def narrower(self, shape):
        """A shape that broadcasts to this one."""
        kept = tuple(1 if self.chance(0.5) else x for x in shape)
        return kept[self.pick([0, 0, 1, len(shape)]) :]

    def scale(self, shape):
        if self.all_normal or self.chance(0.25):
            return self.positive(self.narrower(shape))
        shape = self.narrower(shape) if self.chance(0.25) else ()
        if shape not in self.scales:
            self.scales[shape] = self.unknown_scale(shape)
        return self.scales[shape]

    def effect(self, shape):
        """An array of free parameters, which may already be in use."""
        known = [x for own, x in self.variables if own == shape]
        if known and self.chance(0.4):
            return self.pick(known)
        if len(self.variables) >= MAX_VARIABLES:
            return self.mu * self.array(shape)
        mean = self.pick([0.0, self.mu])
        if self.chance(0.3):
            effect = mean + self.scale(shape) * self.free(0.0, 1.0, shape)
        else:
            effect = self.free(mean, self.scale(shape), shape)
        self.variables.append((shape, effect))
        return effect

    def expression(self, shape, depth):
        """A random expression of exactly this shape."""
        if depth <= 0:
            return self.effect(shape)
        steps = [self.add, self.multiply, self.branch]
        steps += [self.reduce, self.stack] * (len(shape) < 3)
        steps += [self.cumsum, self.cumsum, self.join, self.spread, self.move] * bool(shape)
        steps += [self.index, self.update, self.product] * bool(shape and shape[0] != 1)
        steps += [self.bend] * (not self.all_normal)
        return self.pick(steps)(shape, depth - 1)

    def add(self, shape, depth):
        other = self.narrower(shape)
        b = self.expression(other, depth - 1) if self.chance(0.7) else self.array(other)
        a = self.expression(shape, depth)
        return self.pick([a + b, b + a, a - b, b - a, -a + b])

    def multiply(self, shape, depth):
        x, factor = self.expression(shape, depth), self.scale(shape) * self.pick([1, 1, -1])
        return self.pick([x * factor, factor * x, x / factor])

    def spread(self, shape, depth):
        """Fewer parameters than elements."""
        x, data = self.expression(self.narrower(shape), depth), self.array(shape)
        return self.pick([x + data, x * data, self.xp.broadcast_to(x, data.shape)])

    def cumsum(self, shape, depth):
        axis = self.random.randrange(-len(shape), len(shape))
        return self.xp.cumsum(self.expression(shape, depth), axis=axis)

    def join(self, shape, depth):
        """Put a part of length 0, 1 or 2 beside an array, perhaps sum up, and cut to size again."""
        axis, extra = self.random.randrange(len(shape)), self.pick([0, 1, 2])
        own = (*shape[:axis], extra, *shape[axis + 1 :])
        part = self.effect(own) if self.chance(0.4) else self.array(own)
        parts = [part, self.expression(shape, depth)][:: self.pick([1, -1])]
        x = self.xp.concatenate(parts, axis=axis - len(shape) * self.pick([0, 1]))
        x = self.xp.cumsum(x, axis=axis) if self.chance(0.6) else x
        cut = self.pick([slice(extra, None), slice(-extra or None)])
        return self.shaped(x[(slice(None),) * axis + (cut,)], shape)

    def index(self, shape, depth):
        source = self.pick([x for x in AXES if not self.may_be_empty[x]])
        n, fixed = self.length[source], self.source[source] == "fixed"
        rows = self.array(shape[:1], lambda rng, size: rng.integers(-n, n, size), not fixed)
        if len(shape) == 2 and self.chance(0.4):
            return self.expression((shape[1], source), depth)[:, rows].T
        return self.expression((source, *shape[1:]), depth)[rows]

    def update(self, shape, depth):
        x, value = self.expression(shape, depth), self.expression((), depth - 1)
        at = self.pick([slice(1), slice(1, None), slice(None, None, -2), slice(0)])
        if not self.may_be_empty.get(shape[0], shape[0] == 0):
            at = self.pick([at, -1, [0, 0, -1]])
        return self.updated(x, at, value, isinstance(at, list) or self.chance(0.5))

    def product(self, shape, depth):
        inner = self.pick(AXES)
        if len(shape) > 2:
            return self.array((*shape[:-1], inner)) @ self.expression((inner, shape[-1]), depth)
        return self.array((shape[0], inner)) @ self.expression((inner, *shape[1:]), depth)

    def move(self, shape, depth):
        if self.chance(0.4):
            return self.expression(shape[::-1], depth).T
        x = self.expression(shape, depth)
        moved = self.pick([x[::-1], x[..., ::-1], x.ravel()[::-1].reshape(x.shape)])
        return self.shaped(moved, shape)

    def reduce(self, shape, depth):
        if self.chance(0.3):  # a sum that is broadcast back, as in centring
            x = self.expression(shape, depth)
            return x - self.pick([x.sum(), x.sum(tuple(range(len(shape)))[-1:], keepdims=True)]) / 3
        axis, name = self.random.randint(0, len(shape)), self.pick([*AXES, 1])
        x = self.expression((*shape[:axis], name, *shape[axis:]), depth)
        if self.may_be_empty.get(name) or self.chance(0.5):
            return x.sum(axis)
        if self.all_normal or self.chance(0.4):
            return x.mean(axis)
        return self.extreme(x, axis)

    def stack(self, shape, depth):
        parts = [self.expression(shape, depth), self.expression(shape, depth - 1)]
        x = self.xp.stack(parts, axis=-1)
        return self.pick([x[..., 0] - x[..., 1] / 2, self.xp.cumsum(x, axis=-1)[..., -1]])

    def branch(self, shape, depth):
        yes, no = self.expression(shape, depth), self.expression(self.narrower(shape), depth - 1)
        if self.all_normal or self.chance(0.4):
            return self.xp.where(self.array(self.narrower(shape)) > 0, yes, no)
        return self.unknown_branch(yes, no)

    def follow(self):
        for x in AXES:
            if self.source[x] != "fixed":
                self.data[f"along_{x}"] = np.zeros(self.length[x])
        self.begin()
        self.mu = self.normal(0.3, 1.5, ())
        for _ in range(1 + self.chance(0.1)):
            shape = tuple(
                self.pick([*AXES, *AXES, 1]) for _ in range(self.pick([0, 1, 1, 1, 2, 2]))
            )
            self.observe(self.expression(shape, self.pick([1, 1, 2, 2, 2, 3])), shape)
        return self

    def observe(self, mean, shape):
        if self.all_normal or self.chance(0.5):
            return self.observe_normal(mean, self.scale(shape), self.array(shape))
        kind = self.pick(["poisson", "bernoulli", "censored", "potential"])
        counts = self.array(shape, lambda rng, size: rng.integers(2, size=size))
        return self.observe_other(kind, mean, counts)

    def free(self, mean, scale, shape):
        if self.all_normal or self.chance(0.7):
            return self.normal(mean, scale, shape)
        kinds = ["student", "bounded", "initval"]
        if shape and not any(self.may_be_empty.get(x, x == 0) for x in shape):
            kinds += ["zero sum", "walk", "joint", "joint", "simplex"]
        return self.other(self.pick(kinds), mean, scale, shape)

    def unknown_scale(self, shape):
        kinds = ["half", "half", "either sign", "either sign", "negated", "untransformed"]
        return self.other(self.pick(kinds), 0.0, 1.0, shape)

    def extreme(self, x, axis):
        return self.nonlinear(self.pick([pt.max, pt.prod, pt.logsumexp]), x, axis)

    def bend(self, shape, depth):
        return self.nonlinear(self.pick(BENDS), self.expression(shape, depth))

    def unknown_branch(self, yes, no):
        functions = [
            lambda yes, no: pt.switch(yes > no, yes, no / 2),
            lambda yes, no: pt.switch(yes > 0.05, pt.sqrt(yes), no),  # NaN where it is not taken
            lambda yes, no: ifelse(self.mu > 0.25, yes, yes * no),
        ]
        return self.nonlinear(self.pick(functions), yes, no)


class InPyMC(Recipe):
    """``follow`` builds ``model``."""

    xp = pt

    def follow(self):
        coords = {x: range(n) for x, n in self.length.items() if self.source[x] == "dims"}
        with pm.Model(coords=coords, check_bounds=self.seed % 11 > 0) as self.model:
            return super().follow()

    def begin(self):
        self.sizes = {}
        for x, source in self.source.items():
            if source != "fixed":
                name, dims = f"along_{x}", x if source == "dims" else None
                data = pm.Data(name, self.data[name], dims=dims)
                self.sizes[x] = self.model.dim_lengths[x] if dims else data.shape[0]

    def size(self, shape):
        return tuple(self.sizes.get(x, self.length.get(x, x)) for x in shape)

    def shaped(self, x, shape):
        """PyTensor broadcasts only the axes that it knows to have length one."""
        return pt.specify_broadcastable(x, *(i for i, n in enumerate(shape) if n == 1))

    def container(self, name, values, shape):
        return self.shaped(pm.Data(name, values), shape)

    def updated(self, x, at, value, add):
        return (pt.inc_subtensor if add else pt.set_subtensor)(x[at], value)

    def nonlinear(self, function, *args):
        return function(*args)

    def normal(self, mean, scale, shape):
        return pm.Normal(self.name("x"), mean, scale, shape=self.size(shape))

    def other(self, kind, mean, scale, shape):
        name, size = self.name("x"), self.size(shape)
        if kind == "half":
            return pm.HalfNormal(name, shape=size)
        if kind == "either sign":
            return pm.Normal(name, 1, 0.5, shape=size)
        if kind == "negated":
            return -pm.Normal(name, -1, 0.5, shape=size)
        if kind == "untransformed":
            return pm.Gamma(name, 3, 3, shape=size, default_transform=None)
        if kind == "student":
            return pm.StudentT(name, 4, mu=mean, sigma=scale, shape=size)
        if kind == "bounded":
            return pm.Uniform(name, mean - scale, mean + 2 * scale, shape=size)
        if kind == "initval":
            return pm.Normal(name, mean, scale, shape=size, initval=np.ones(self.lengths(shape)))
        spread = pt.sum(scale) / pt.prod(pt.shape(scale))
        if kind == "zero sum":
            return self.shaped(pm.ZeroSumNormal(name, spread, shape=size), shape)
        if kind == "simplex":
            weights = pm.Dirichlet(name, pt.full((*size[:-1], size[-1] + 1), 2.0))
            return self.shaped(weights[..., 1:], shape)
        if kind == "walk":
            first, longer = pm.Normal.dist(mean), (*size[:-1], size[-1] + 1)
            walk = pm.GaussianRandomWalk(name, 0, spread, init_dist=first, shape=longer)
            return self.shaped(walk[..., 1:], shape)
        covariance = spread * (pt.eye(size[-1]) + 0.5)
        return self.shaped(pm.MvNormal(name, mean, covariance, shape=size), shape)

    def observe_normal(self, mean, scale, y):
        pm.Normal(self.name("y"), mean, scale, observed=self.bare(y))

    def observe_other(self, kind, mean, y):
        name, y = self.name("y"), self.bare(y)
        if kind == "poisson":
            pm.Poisson(name, pt.exp(pt.tanh(mean)), observed=y)
        elif kind == "bernoulli":
            pm.Bernoulli(name, pt.sigmoid(mean / 4), observed=y)
        elif kind == "censored":
            pm.Censored(name, pm.Normal.dist(mean, 3), None, 1, observed=y)
        else:
            pm.Potential(name, -((mean - y) ** 2))

    def bare(self, y):
        """PyMC takes only data themselves as observations."""
        return y.owner.inputs[0] if getattr(y, "owner", None) else y


class InNumPy(Recipe):
    """Where all is normal, ``follow`` gives the ``means`` at standardised parameters ``z``."""

    xp = np

    def __init__(self, seed, data_set=0, z=()):
        super().__init__(seed, data_set)
        self.z, self.parameters, self.means, self.errors, self.observed = iter(z), [], [], [], []
        self.extra = 0  # scalars that are cut off before a variable is used

    def begin(self):
        pass

    def shaped(self, x, shape):
        return x

    def container(self, name, values, shape):
        return values

    def updated(self, x, at, value, add):
        x = np.array(x)
        if not add:
            x[at] = 0
        np.add.at(x, at, value)
        return x

    def nonlinear(self, function, x, *args):
        return x.sum(args[0]) if args and isinstance(args[0], int) else x

    def normal(self, mean, scale, shape):
        self.name("x")
        size = self.lengths(shape)
        z = np.reshape([next(self.z, 0.0) for _ in np.ndindex(size)], size)
        self.parameters += np.ravel(x := np.asarray(mean + scale * z)).tolist()
        return x

    def other(self, kind, mean, scale, shape):
        if kind in ("walk", "simplex"):
            self.extra += np.prod(self.lengths(shape[:-1]), dtype=int)
        return self.normal(1.0, 0.0, shape)

    @property
    def scalars(self):
        return len(self.parameters) + self.extra

    def observe_normal(self, mean, scale, y):
        self.name("y")
        for column, x in ((self.means, mean), (self.errors, scale), (self.observed, y)):
            column += np.broadcast_to(x, y.shape).ravel().tolist()

    def observe_other(self, kind, mean, y):
        self.name("y")


def closed_form(seed, data_set=0):
    """The log evidence and the posterior mean and covariance of a model that is all normal."""
    base = InNumPy(seed, data_set).follow()
    moved = [InNumPy(seed, data_set, z).follow() for z in np.eye(len(base.parameters))]
    design = (np.array([x.means for x in moved]) - base.means).T / np.c_[base.errors]
    root = (np.array([x.parameters for x in moved]) - base.parameters).T
    residuals = (np.array(base.observed) - base.means) / base.errors
    covariance = np.linalg.inv(np.eye(len(root)) + design.T @ design)
    evidence = -np.log(base.errors).sum()
    if residuals.size:
        marginal = stats.multivariate_normal(cov=np.eye(residuals.size) + design @ design.T)
        evidence += marginal.logpdf(residuals)
    mean = base.parameters + root @ covariance @ design.T @ residuals
    return evidence, mean, root @ covariance @ root.T
