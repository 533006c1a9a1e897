"""The sum over discrete variables, against sums on paper, brute force and pymc-extras."""

from itertools import product

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats
from scipy.special import expit, logsumexp

import pymc_normality as pmn
from pymc_normality._model.discrete import scopes
from pymc_normality._verdict.diagnosis import posterior_of
from reference_models.discrete import CASES

pytestmark = pytest.mark.filterwarnings("ignore::Warning:(?!pymc_normality|tests)")
Y = np.array([0.3, 2.1, 1.7, -0.4, 2.5])


def points_of(posterior, count=3):
    noise = np.random.default_rng(0).normal(size=(count, posterior.initial_point.size))
    return posterior.initial_point + 0.3 * noise


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_density_is_that_of_the_sum_on_paper(name):
    ours, paper = posterior_of(CASES[name]()), posterior_of(CASES[name](summed=True))
    points = points_of(ours)
    logp, gradient = ours.density().logp_and_gradient(points)
    expected, expected_gradient = paper.density().logp_and_gradient(points)
    assert_allclose(np.diff(logp), np.diff(expected), atol=1e-6)
    assert_allclose(gradient, expected_gradient, atol=1e-6)
    assert ours.run_pending_checks(points[0], 0.1) and not ours.graphs.is_plain
    # An impossible state must not cost a second tape.
    assert not np.isnan(ours.recordings[ours.density()][1](points)[1]).any()


# Each form takes mu, and returns the values of the discrete scalars and its log density in NumPy.


def normal(y, mean, sd=1.0):
    return stats.norm.logpdf(y, mean, sd).sum()


def flags(z, p):
    return stats.bernoulli.logpmf(z, p).sum()


def chain_of_variables(mu):
    states = [pm.Bernoulli("z0", 0.3)]
    for t in range(1, 5):
        states.append(pm.Bernoulli(f"z{t}", pt.sigmoid(2 * states[-1] - mu)))
    pm.Normal("y", mu * pt.stack(states), observed=Y)
    return 5 * [
        range(2)
    ], lambda mu, z: flags(z, np.r_[0.3, expit(2 * z[:-1] - mu)]) + normal(Y, mu * z)


def survival(mu):
    """The dead stay dead, and are not seen."""
    seen, alive = np.array([[0, 1], [1, 0], [0, 0]]), np.ones(2)
    for t, y in enumerate(seen):
        alive = pm.Bernoulli(f"z{t}", alive * pt.sigmoid(mu), shape=2)
        pm.Bernoulli(f"y{t}", 0.6 * alive, observed=y)
    return 6 * [
        range(2)
    ], lambda mu, z: flags(z, np.r_[1, 1, z[:-2]] * expit(mu)) + flags(seen.ravel(), 0.6 * z)


def summed_potential(mu):
    z = pm.Bernoulli("z", 0.5, shape=5)
    pm.Potential("links", mu * (z[1:] @ z[:-1]) - (z * Y).mean() / 2 + 1)
    return 5 * [range(2)], lambda mu, z: flags(z, 0.5) + mu * (z[1:] @ z[:-1]) - z @ Y / 10 + 1


def ordered_changes(mu):
    first = pm.DiscreteUniform("first", 0, 3)
    second = pm.DiscreteUniform("second", first + 1, 5)
    t = np.arange(5)
    pm.Normal("y", mu * ((t >= first) & (t < second)), observed=Y)
    return (
        [range(4), range(6)],
        lambda mu, z: (
            stats.randint.logpmf(z, [0, z[0] + 1], [4, 6]).sum()
            + normal(Y, mu * ((t >= z[0]) & (t < z[1])))
        ),
    )


def sliced_change(mu):
    switch = pm.DiscreteUniform("switch", 0, 5)
    y = pt.as_tensor(Y)
    pm.Potential("y", -((y[:switch] - mu) ** 2).sum() - (y[switch:] ** 2).sum())
    return [range(6)], lambda mu, z: -np.log(6) - ((Y - mu * (np.arange(5) < z)) ** 2).sum()


def flag_in_a_loop(mu):
    z = pm.Bernoulli("z", 0.4)
    path = pytensor.scan(
        lambda x, z, mu: x / 2 + z * mu,
        outputs_info=pt.ones(()),
        non_sequences=[z, mu],
        n_steps=5,
        return_updates=False,
    )
    pm.Normal("y", path, observed=Y)
    halves = 0.5 ** np.arange(1, 6)
    return [range(2)], lambda mu, z: flags(z, 0.4) + normal(Y, halves + 2 * z * mu * (1 - halves))


def one_hot(mu):
    z = pm.Categorical("z", [0.2, 0.3, 0.5], shape=5)
    pm.Normal("y", pt.extra_ops.to_one_hot(z, 3) @ (mu * np.arange(3)), observed=Y)
    return 5 * [range(3)], lambda mu, z: np.log([0.2, 0.3, 0.5])[z].sum() + normal(Y, mu * z)


def sparse_design(mu):
    design = np.array([[1, 0, 0], [1, 0, 0], [0, 1, 1], [0, 0, 2], [0, 0, 0]], float)
    z = pm.Bernoulli("z", 0.4, shape=3)
    matrix = pytensor.sparse.as_sparse_variable(sparse.csr_matrix(design))
    pm.Normal("y", pytensor.sparse.structured_dot(matrix, (mu * z)[:, None])[:, 0], observed=Y)
    return 3 * [range(2)], lambda mu, z: flags(z, 0.4) + normal(Y, mu * design @ z)


def covariance_by_label(mu):
    rows, covariances = Y[:4].reshape(2, 2), np.array([np.eye(2) + 0.5, 3 * np.eye(2) - 0.5])
    z = pm.Bernoulli("z", 0.4, shape=2)
    pm.MvNormal("y", np.zeros(2), (pt.exp(mu) * covariances)[z], observed=rows)
    return (
        2 * [range(2)],
        lambda mu, z: (
            flags(z, 0.4)
            + sum(
                map(stats.multivariate_normal.logpdf, rows, 0 * rows, np.exp(mu) * covariances[z])
            )
        ),
    )


def multinomial(mu):
    z = pm.Multinomial("z", 3, [0.2, 0.3, 0.5])
    pm.Normal("y", mu * z, observed=Y[:3])
    return 3 * [
        range(4)
    ], lambda mu, z: stats.multinomial.logpmf(z, 3, [0.2, 0.3, 0.5]) + normal(Y[:3], mu * z)


def thinned_count(mu):
    caught = pm.Binomial("caught", pm.Poisson("n", 2.0), pt.sigmoid(mu))
    pm.Normal("y", caught, observed=Y)
    return [range(25)], lambda mu, z: stats.poisson.logpmf(z[0], 2 * expit(mu)) + normal(Y, z)


def truncated_index(mu):
    z = pm.Truncated("z", pm.Poisson.dist(2.0), upper=2)
    pm.Normal("y", (mu * np.array([1.0, -1, 2]))[z], observed=Y)
    logs = stats.poisson.logpmf([0, 1, 2], 2)
    return [
        range(3)
    ], lambda mu, z: logs[z[0]] - logsumexp(logs) + normal(Y, mu * np.array([1, -1, 2])[z])


def unobserved_descendants(mu):
    z = pm.Bernoulli("z", 0.4)
    pm.Binomial("grandchild", pm.Poisson("child", 1000.0 + z), 0.5)
    pm.Normal("y", mu * z, observed=Y)
    return [range(2)], lambda mu, z: flags(z, 0.4) + normal(Y, mu * z)


def continuous_index(mu):
    z = pm.Bernoulli("z", 0.4, shape=2)
    pm.Normal("y", (z * pt.stack([mu, 0.5]))[pt.argsort(pt.stack([mu, 0.5]))], observed=Y[:2])
    return 2 * [
        range(2)
    ], lambda mu, z: flags(z, 0.4) + normal(Y[:2], (z * [mu, 0.5])[np.argsort([mu, 0.5])])


def only_a_shape(mu):
    z = pm.Bernoulli("z", 0.4, shape=3)
    pm.Normal("y", mu + pt.nonzero(z)[0].size, observed=Y)
    return 3 * [range(2)], lambda mu, z: flags(z, 0.4) + normal(Y, mu + z.sum())


def bound_from_a_table(mu):
    """Its greatest value is at no corner of its parents' states."""
    trials = np.array([[2, 2, 2], [2, 2, 9], [2, 2, 2]])
    a, b = (pm.DiscreteUniform(name, 0, 2) for name in "ab")
    pm.Normal("y", mu * pm.Binomial("k", pt.as_tensor(trials)[a, b], 0.5), observed=Y)
    return (
        [range(3), range(3), range(10)],
        lambda mu, z: (
            stats.binom.logpmf(z[2], trials[z[0], z[1]], 0.5) - np.log(9) + normal(Y, mu * z[2])
        ),
    )


FORMS = [
    *(continuous_index, only_a_shape, bound_from_a_table),
    *(chain_of_variables, survival, summed_potential, ordered_changes, sliced_change),
    *(flag_in_a_loop, one_hot, sparse_design, covariance_by_label, multinomial, thinned_count),
    *(truncated_index, unobserved_descendants),
]


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_the_density_is_the_sum_by_brute_force(form):
    with pm.Model() as model:
        supports, log_joint = form(pm.Normal("mu"))

    def expected(mu):
        with np.errstate(all="ignore"):
            logs = np.array([log_joint(mu, np.array(z)) for z in product(*supports)])
        return stats.norm.logpdf(mu) + logsumexp(logs[~np.isnan(logs)])

    (logp,), [gradient] = posterior_of(model).density().logp_and_gradient(np.array([[0.7]]))
    assert logp == pytest.approx(expected(0.7), abs=1e-6)
    assert gradient[0] == pytest.approx((expected(0.7001) - expected(0.6999)) / 2e-4, abs=1e-5)


@pytest.mark.slow
def test_against_pymc_extras():
    extras = pytest.importorskip("pymc_extras")
    if not pm.__version__.startswith("5"):
        pytest.skip("Its marginalize does not run on the newest PyMC.")
    with pm.Model() as model:
        moves = pm.Dirichlet("moves", np.ones((2, 2)))
        first = pm.Categorical.dist([0.4, 0.6])
        z = extras.distributions.DiscreteMarkovChain("z", P=moves, init_dist=first, shape=30)
        pm.Normal("y", pm.Normal("mu") * z, observed=np.tile(Y, 6))
    ours = posterior_of(model)
    point = points_of(ours, 1)
    theirs = extras.marginalize(model, ["z"]).compile_logp(mode="FAST_COMPILE")
    assert ours.density().logp(point)[0] == pytest.approx(theirs(ours.layout().unravel(point[0])))


def test_a_long_change_point_takes_far_fewer_than_n_squared_additions():
    rng, t = np.random.default_rng(0), np.arange(600)
    y = rng.normal(t > 200)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu") * (t >= pm.DiscreteUniform("s", 0, 599)), observed=y)
    posterior = posterior_of(model)
    each = stats.norm.logpdf(y, 0.7 * (t >= t[:, None])).sum(axis=1)
    expected = stats.norm.logpdf(0.7) + logsumexp(each) - np.log(600)
    assert posterior.density().logp(np.array([[0.7]]))[0] == pytest.approx(expected)
    assert posterior.graphs.summation().size < 600**2 / 10


def test_the_work_for_sites_grows_in_line_with_their_number():
    def size(sites):
        with pm.Model() as model:
            z = pm.Bernoulli("z", pm.Beta("psi", 1, 1), shape=sites)
            pm.Bernoulli("y", 0.4 * z[np.arange(3 * sites) // 3], observed=np.arange(3 * sites) % 2)
        return posterior_of(model).graphs.summation().size

    assert size(5000) == 100 * size(50)


def test_a_wrong_sum_is_caught_by_the_models_own_density(monkeypatch):
    """The planted fault hides that neighbours depend on each other."""
    right = scopes._Walk._elementwise

    def only_the_first(walk, node, shape):
        found = right(walk, node, shape)
        return walk.of(node.inputs[0]) if np.diff(found.indptr).max() > 1 else found

    monkeypatch.setattr(scopes._Walk, "_elementwise", only_the_first)
    with pm.Model() as model:
        z = pm.Bernoulli("z", 0.5, shape=6)
        pm.Normal("y", pm.Normal("mu") * (z[1:] + z[:-1]), observed=Y)
    with pytest.raises(pmn.NormalityError, match=r"'z' cannot be summed.*match model\.logp"):
        posterior_of(model)


def lattice():
    z = pm.Bernoulli("z", 0.5, shape=(20, 20))
    pm.Potential("ties", pt.eq(z[1:], z[:-1]).sum() + pt.eq(z[:, 1:], z[:, :-1]).sum())
    pm.Normal("y", z * pm.Normal("mu"), observed=np.eye(20))


REFUSED = {
    "lattice": (lattice, "'z'.* cannot be summed out.*limit is 16,384"),
    "fifteen flags in one row": (
        lambda: pm.Normal(
            "y", pm.Bernoulli("z", 0.5, shape=15) @ pm.Normal("b", shape=15), observed=1
        ),
        "'z' cannot be summed out.*16,384",
    ),
    "twelve flags and many rows": (
        lambda: pm.Normal(
            "y",
            np.ones((999, 12)) @ (pm.Bernoulli("z", 0.5, shape=12) * pm.Normal("b")),
            observed=np.ones(999),
        ),
        "'z' cannot be summed out.*many rows",
    ),
    "a billion values": (
        lambda: pm.Normal("y", pm.DiscreteUniform("z", 0, 10**9), pm.HalfNormal("sd"), observed=1),
        "'z' cannot be summed out",
    ),
    "bounds": (
        lambda: pm.Uniform("x", 0, 1 + pm.Bernoulli("z", 0.5)),
        "'z' cannot be summed out.*bounds of 'x'",
    ),
    "index out of bounds": (
        lambda: pm.Normal("y", pm.Normal("mu", shape=2)[pm.DiscreteUniform("z", 0, 2)], observed=1),
        "'z' cannot be summed out.*index in 'y' is out of bounds",
    ),
    "impossible in every state": (
        lambda: pm.Binomial(
            "y", pm.Bernoulli("z", pm.Beta("p", 1, 1), shape=2), 0.5, observed=[1, 2]
        ),
        r"'y' gives zero probability.*\[1\]",
    ),
    "contradiction": (
        lambda: pm.Bernoulli("y", pm.Bernoulli("z", pm.Beta("p", 1, 1)), observed=[0, 1]),
        "zero probability to every value of 'z'",
    ),
}


@pytest.mark.parametrize("name", REFUSED)
def test_refusals_name_the_variable(name):
    build, message = REFUSED[name]
    with pm.Model(), pytest.raises(pmn.NormalityError, match=message):
        build()
        pmn.diagnose(progressbar=False)
