"""Hold each rewrite and copy of a generated model to PyMC's own log density.

The rewrites are called directly, since at run time a wrong one is quietly given up. Nothing is
compiled: PyMC's function runs on PyTensor's Python code, as it was written.
"""

import warnings
from collections import Counter

import numpy as np
import pytensor
import pytensor.tensor as pt
from numpy.testing import assert_allclose
from pymc.logprob.utils import local_check_parameter_to_ninf_switch, local_remove_check_parameter
from pytensor.compile.mode import Mode
from pytensor.graph.rewriting.basic import out2in
from pytensor.graph.rewriting.utils import rewrite_graph
from scipy import sparse

import pymc_normality as pmn
from pymc_normality._laplace.nested import from_model
from pymc_normality._methods.reparameterize.recentring import Recentring, recentred_posterior
from pymc_normality._methods.reparameterize.warping import warped_posterior
from pymc_normality._methods.reparameterize.warps import Power, SinhArcsinh
from pymc_normality._model.graphs.datasets import read_dataset, shared_values
from pymc_normality._model.graphs.model_graphs import ModelGraphs
from pymc_normality._model.normal_effects import normal_effects
from pymc_normality._model.posterior import Posterior
from tests.generated.models import InNumPy, InPyMC, closed_form

AS_WRITTEN, AS_SAMPLED = Mode("py", None), Mode("py", "fast_run")
WARPS = Power(0.2, 0.4), SinhArcsinh(-0.1, 0.7, 0.3, 0.8)
STEP = 1e-6
COPIED = 7  # one model in so many, since PyMC takes longer over a copy than over all the rest


class PyMCFailsError(Exception):
    """PyMC itself cannot build or evaluate the model, so there is nothing to hold to."""


def pymc_function(model, mode):
    """PyMC's log density, from its value variables, on the data that the model has by then."""
    rewrite = (
        local_check_parameter_to_ninf_switch if model.check_bounds else local_remove_check_parameter
    )
    try:
        graph = rewrite_graph(model.logp(), include=(), custom_rewrite=out2in(rewrite), clone=False)
        function = pytensor.function(model.value_vars, graph, mode, on_unused_input="ignore")
    except Exception as error:
        raise PyMCFailsError from error

    def at(values):
        try:
            return function(*values)
        except np.linalg.LinAlgError:
            return np.nan
        except Exception as error:
            raise PyMCFailsError from error

    return at


def assert_same(ours, theirs):
    # PyTensor folds the logarithms of small integers in single precision.
    assert_allclose(ours, theirs, rtol=1e-6, atol=1e-5)


class Trial:
    """One generated model. ``done`` counts what has been held to PyMC."""

    recipe_class = InPyMC

    def __init__(self, seed):
        self.seed, self.rng, self.done = seed, np.random.default_rng(seed), Counter()
        try:
            self.recipe = self.recipe_class(seed).follow()
        except Exception as error:
            raise PyMCFailsError from error
        self.model, self.functions = self.recipe.model, {}
        self.function(AS_WRITTEN)

    def function(self, mode):
        if mode not in self.functions:
            self.functions[mode] = pymc_function(self.model, mode)
        return self.functions[mode]

    def truth(self, layout, points, mode=AS_WRITTEN):
        """PyMC's log density at flat points."""
        found = np.array([self.function(mode)(layout.unravel(x).values()) for x in points])
        return np.where(np.isfinite(found), found, -np.inf)

    def run(self):
        normal = self.recipe.all_normal
        posterior = self.evidence() if normal else Posterior(ModelGraphs(self.model, "numpy"))
        points, logp = self.density(posterior)
        self.nested(posterior, points, logp)
        if self.recipe.data:
            self.other_data(posterior.graphs)
        # By now the user's model has other data, which must not reach the copies.
        if np.isfinite(logp[0]) and not normal and self.seed % COPIED == 0:
            self.recentred(posterior, points[0]) or self.warped(posterior, points[0])
        return self.done

    def density(self, posterior):
        """The stabilised graph on the tape: near the start, and where a scale may be negative."""
        layout, density, start = posterior.layout(), posterior.density(), posterior.initial_point
        spreads = np.c_[[0.1, 0.3, 1.0, 1.5]]
        points = np.nan_to_num(start) + spreads * self.rng.normal(size=(4, start.size))
        logp = self.truth(layout, points)
        ours = density.logp(points)
        # As it is written a sigmoid near one loses its digits, which PyMC's own rewrites keep.
        if (rounded := ~np.isclose(ours, logp, rtol=1e-6, atol=1e-5)).any():
            logp[rounded] = self.truth(layout, points[rounded], AS_SAMPLED)
        assert_same(ours, logp)
        values, gradients = density.logp_and_gradient(points)
        assert_same(values, logp)
        if np.isfinite(logp[0]):
            move = STEP * self.rng.normal(size=start.size)
            ahead, behind = self.truth(layout, [points[0] + move, points[0] - move])
            noise = 1e-3 + 1e-8 * abs(logp[0])
            assert_allclose(gradients[0] @ move / STEP, (ahead - behind) / 2 / STEP, 1e-4, noise)
            example, original = posterior.example("unconstrained"), posterior.original().function
            assert_same(original.reference(points[0], example, posterior.data), logp[0])
        assert posterior.run_pending_checks(points[0], 0.1), (
            "the run-time check raised a false alarm"
        )
        self.done.update({"densities": 1, "points outside the support": np.isinf(logp).sum()})
        return points, logp

    def nested(self, posterior, points, logp):
        """Running totals, the sparse Hessian, and the split of the density into its summands."""
        layout = posterior.named_layout
        if not (names := [v.name for v in layout.variables if v.shape and v.size]):
            return
        graph = posterior.graphs.log_density(True, "unconstrained")
        graph, axes = from_model.with_running_totals(posterior, graph, names, long=0)
        if axes:
            walking = posterior.density_of(graph, "unconstrained")
            assert_same(walking.logp(from_model.to_running_totals(layout, axes, points)), logp)
            self.done["running totals"] += 1
        if not np.isfinite(logp[0]):
            return
        found, _ = from_model.hierarchy_of(posterior, names)
        inner, point = found.inner, points[0].copy()
        if found.basis is not None:
            point[inner] = np.linalg.solve(found.basis.toarray(), point[inner])
        (value,), _, (entries,) = found.derivatives(point[None])
        assert_same(value, logp[0])
        ours = sparse.coo_array((entries, (found.rows, found.columns)), (inner.size,) * 2).toarray()
        moves = STEP * np.eye(point.size)[inner]
        change = found.density.gradient(point - moves) - found.density.gradient(point + moves)
        theirs = np.tril(change[:, inner]) / (2 * STEP)
        assert_allclose(ours, theirs, rtol=1e-3, atol=1e-4 * (1 + np.abs(theirs).max()))
        self.done["Hessians"] += 1
        if not found.dense.all():
            summands = found.summands()
            assert summands, "the summands were given up"
            pair = np.array([point, point])
            pair[1, inner] += 0.01 * self.rng.normal(size=inner.size) * ~found.dense
            every = sparse.csr_array(np.ones((1, summands.links.shape[0])))
            total, parts = summands.totals(every)(pair)
            if np.isfinite(total).all():
                assert_same(np.diff(parts[:, 0]), np.diff(total))
                self.done["summands"] += 1

    def evidence(self):
        evidence, mean, covariance = closed_form(self.seed)
        marginalize = "auto" if self.seed % 2 else None
        report = pmn.diagnose(
            self.model, marginalize=marginalize, backend="numpy", random_seed=0, progressbar=False
        )
        assert report.verdict == "adequate", report
        assert_allclose(report.log_evidence, evidence, atol=0.05)
        assert_allclose(report.laplace.mean, mean, atol=1e-3)
        assert_allclose(report.laplace.covariance, covariance, atol=1e-3)
        assert not report._fit.posterior.graphs.is_plain, "a rewrite was given up"
        self.done["evidences"] += 1
        return report._fit.posterior

    def other_data(self, graphs):
        """As ``diagnose_many`` takes them, against the model after ``pm.set_data``."""
        other = InNumPy(self.seed, 1).follow()
        arrays = read_dataset(graphs.model, other.data)
        posterior = Posterior(graphs, shared_values(graphs.model, arrays))
        coords = {x: range(other.length[x]) for x in self.model.coords}
        for name, values in other.data.items():
            self.model[name].set_value(values.astype(self.model[name].dtype))
        for x, labels in coords.items():
            self.model.set_dim(x, len(labels), labels)
        assert posterior.variables(posterior.free_names)[0].size == other.scalars
        self.density(posterior)
        self.done["other data sets"] += 1

    def copy(self, old, new, start):
        """``new`` has passed the run-time check. It must start at the same parameters."""
        ours = new.variables(old.free_names)[1](new.initial_point[None])
        assert_same(ours, old.variables(old.free_names)[1](start[None]))
        assert not new.graphs.is_plain, "a rewrite of the copy was given up"

    def recentred(self, posterior, start):
        shapes = {v.name: v.shape for v in posterior.named_layout.variables}
        recentrings, mu = [], self.recipe.mu
        for effects in normal_effects(posterior, posterior.free_names):
            shape = shapes[effects.rv.name]
            a, b = self.rng.normal(size=(2, *shape))
            axes = np.linalg.qr(self.rng.normal(size=(a.size,) * 2))[0] if self.seed % 3 else None
            recentrings.append(Recentring(effects, a * mu, 1 + pt.exp(b * mu / 4), shape, axes))
        if recentrings:
            self.copy(posterior, recentred_posterior(posterior, recentrings, start), start)
            self.done["recentred copies"] += 1
        return bool(recentrings)

    def warped(self, posterior, start):
        warps = dict(zip(self.rng.permutation(start.size).tolist(), WARPS, strict=False))
        self.copy(posterior, warped_posterior(posterior, warps, start), start)
        self.done["warped copies"] += 1


def hold(seed, trial_class=Trial):
    """What was held to PyMC for this seed. Raises if anything differs."""
    with (
        np.errstate(all="ignore"),
        warnings.catch_warnings(),
        pytensor.config.change_flags(traceback__limit=0, cxx=""),
    ):
        warnings.simplefilter("ignore")
        try:
            return trial_class(seed).run() + Counter(models=1)
        except PyMCFailsError:
            return Counter({"models that PyMC fails on": 1})
