"""The maps themselves, and the prediction of their effect, against calculus and closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from pymc_normality._methods.reparameterize.transformations import describe
from pymc_normality._methods.reparameterize.warp_choice import RayDensity, TrueMarginal, choose_warp
from pymc_normality._methods.reparameterize.warps import Power, SinhArcsinh


def random_warp(seed):
    rng = np.random.default_rng(seed)
    if seed % 2:
        return Power(rng.normal(), rng.choice([-1, 1]) * np.exp(rng.normal()))
    return SinhArcsinh(rng.normal(), np.exp(rng.normal()), rng.normal(), np.exp(rng.normal(0, 0.5)))


@pytest.mark.parametrize("seed", range(20))
def test_a_warp_is_a_bijection_of_the_line_with_the_stated_derivatives(seed):
    warp, step = random_warp(seed), 1e-5
    x = np.sinh(np.linspace(-20, 20, 400))
    assert (np.diff(warp.forward(x)) > 0).all()
    assert_allclose(warp.forward(warp.backward(x)[0]), x, rtol=1e-9)
    old, log_jacobian = warp.backward(warp.forward(x))
    assert_allclose(old, x, rtol=1e-9)
    assert_allclose(log_jacobian, -warp.log_slope(x), atol=1e-9)

    x = x[np.abs(x) < 500]
    slope = (warp.forward(x + step) - warp.forward(x - step)) / (2 * step)
    assert_allclose(np.exp(warp.log_slope(x)), slope, rtol=1e-5)
    derivative = (warp.log_slope(x + step) - warp.log_slope(x - step)) / (2 * step)
    assert_allclose(warp.log_slope_derivative(x), derivative, atol=1e-6)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(
    ("lower", "upper", "natural"),
    [
        (-np.inf, np.inf, lambda u: u),
        (0, np.inf, np.exp),
        (-2, np.inf, lambda u: np.exp(u) - 2),
        (-np.inf, 3, lambda u: 3 - np.exp(u)),
        (2, 5, lambda u: 2 + 3 * special.expit(u)),
    ],
)
def test_the_printed_formula_is_the_warp_up_to_a_linear_map(seed, lower, upper, natural):
    warp = random_warp(seed)
    u = warp.centre + np.linspace(-1, 1, 9) * min(warp.half_width, 2)
    names = {"x": natural(u), "log": np.log, "exp": np.exp, "sinh": np.sinh, "asinh": np.arcsinh}
    printed = eval(str(describe(warp, "x", lower, upper)).replace("^", "**"), names)
    line = np.polyfit(printed, warp.forward(u), 1)
    assert_allclose(np.polyval(line, printed), warp.forward(u), atol=1e-4)


def log_gamma(shape):
    knots = np.linspace(-12, 5, 500)
    ray = np.log(shape) + np.linspace(-3, 3, 25) / np.sqrt(shape)
    marginal = TrueMarginal(knots, special.gammainc(shape, np.exp(knots)))
    return RayDensity.through(ray, shape * ray - np.exp(ray)), marginal


def test_the_predicted_normal_of_a_power_of_a_gamma():
    powers = np.array([[-0.3], [0.2], [0.5]])
    mode, sd = log_gamma(3.0)[0].normals(Power(1.0, powers))
    assert_allclose(mode, np.log(3 - powers), atol=1e-3)
    assert_allclose(sd, (3 - powers) ** -0.5, rtol=3e-3)


@pytest.mark.parametrize("shape", [1.3, 2, 4, 8])
def test_the_choice_for_a_gamma_is_wilson_and_hilfertys_cube_root(shape):
    with np.errstate(invalid="ignore"):
        _, warp = choose_warp(*log_gamma(shape), enough=0.035)
    assert warp.power == pytest.approx(1 / 3, abs=0.03)
