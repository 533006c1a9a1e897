"""Hodges' Tables 4.1 to 4.3, as recomputed by one-dimensional quadrature (see docs/papers.md)."""

import numpy as np
import pytest
from scipy.stats import chi2

import pymc_normality as pmn
from tests.methods.hodges.models import (
    QUIET,
    VARIANCE,
    X,
    fieller_creasy,
    growth_normal,
    potthoff_roy,
)

SHELLS = [
    (1e-4, 0.05),
    (1e-4, 0.5),
    (1e-4, 0.8),
    (1e-4, 0.95),
    (0.48, 0.52),
    (0.78, 0.82),
    (0.93, 0.97),
]
LEVELS = [0.025, 0.25, 0.4, 0.475, 0.5, 0.8, 0.95]
INTEGRALS = {
    (22, 24): [
        (1.13673, 1.14071), (1.03020, 1.06052), (0.983012, 1.04390), (0.962858, 1.05554),
        (0.944770, 1.01282), (0.866318, 1.04393), (0.860452, 1.29552),
    ],
    (25, 27): [
        (0.917372, 0.918692), (0.910136, 0.928432), (0.919632, 0.965031), (0.937535, 1.01719),
        (0.914694, 0.962733), (0.973248, 1.13273), (1.15726, 1.64101),
    ],
}  # fmt: skip
CONTOURS = {
    (22, 24): [
        (0.0488691, 0.0501529), (0.257267, 0.266884), (0.391700, 0.407705), (0.460383, 0.479627),
        (0.483575, 0.503879), (0.778364, 0.806758), (0.943124, 0.961197),
    ],
    (25, 27): [
        (0.0112471, 0.0113404), (0.214391, 0.219696), (0.366177, 0.377550), (0.444484, 0.459338),
        (0.470879, 0.486909), (0.795553, 0.821202), (0.956210, 0.971005),
    ],
}  # fmt: skip


@pytest.fixture(scope="module")
def ratio():
    return pmn.diagnose(fieller_creasy(), **QUIET)


@pytest.fixture(scope="module")
def growth():
    return pmn.diagnose(potthoff_roy(), **QUIET)


def mirrored(direction):
    return [direction["mean"], abs(direction["ratio"])]


def test_table_4_1_integrals(ratio):
    result = pmn.hodges_integrals(ratio, inner=0.95, outer=0.99, normalization="mode", **QUIET)
    assert [result.min_ratio, result.max_ratio] == pytest.approx([0.0502927, 6.87510], rel=1e-5)
    assert result.nominal - result.upper == pytest.approx(-0.235004, rel=1e-5)
    assert result.nominal - result.lower == pytest.approx(0.0379883, rel=1e-5)
    assert mirrored(result.min_direction) == pytest.approx([0.919230, 0.393722], abs=1e-3)
    assert mirrored(result.max_direction) == pytest.approx([-0.870451, 0.492256], abs=1e-3)


def test_table_4_1_contours(ratio):
    result = pmn.hodges_contours(ratio, normalization="mode", **QUIET)
    assert [result.p1, result.p2] == pytest.approx([0.847440, 0.999984], abs=1e-6)
    assert [result.min_radius, result.max_radius] == pytest.approx([1.93917, 4.70132], rel=1e-5)
    assert mirrored(result.min_direction) == pytest.approx([0.916347, 0.400385], abs=1e-3)
    assert mirrored(result.max_direction) == pytest.approx([-0.825683, 0.564135], abs=1e-3)
    assert not result.notes


@pytest.mark.parametrize("normal", INTEGRALS)
@pytest.mark.parametrize("row", range(7))
def test_tables_4_2_and_4_3(growth, normal, row):
    options = {"approximation": growth_normal(*normal), "normalization": 0.0, **QUIET}
    shell = pmn.hodges_integrals(growth, inner=SHELLS[row][0], outer=SHELLS[row][1], **options)
    assert [shell.min_ratio, shell.max_ratio] == pytest.approx(INTEGRALS[normal][row], rel=2e-5)
    contour = pmn.hodges_contours(growth, level=LEVELS[row], **options)
    assert [contour.p1, contour.p2] == pytest.approx(CONTOURS[normal][row], rel=2e-5)


def test_the_estimated_evidence_gives_table_4_2_and_widens_its_bounds(growth):
    options = {"approximation": growth_normal(22, 24), **QUIET}
    result = pmn.hodges_integrals(growth, inner=0.93, outer=0.97, **options)
    assert [result.min_ratio, result.max_ratio] == pytest.approx(INTEGRALS[22, 24][6], rel=2e-3)
    assert abs(result.log_evidence) < 3 * result.log_evidence_mcse < 2e-3
    widening = np.exp(3 * result.log_evidence_mcse)
    assert result.lower == pytest.approx(0.04 * result.min_ratio / widening)
    assert result.upper == pytest.approx(0.04 * result.max_ratio * widening)
    # The greatest ratio is in the column space of X.
    assert X @ np.linalg.pinv(X) @ result.max_direction == pytest.approx(
        result.max_direction.to_numpy(), abs=0.01
    )
    contour = pmn.hodges_contours(growth, **options)
    assert contour.lower < contour.p1 < contour.p2 < contour.upper
    assert contour.lower < 0.943124 and contour.upper > 0.961197


def test_a_contour_above_the_density_has_no_root(growth):
    options = {"approximation": growth_normal(25, 27), "normalization": 0, **QUIET}
    result = pmn.hodges_contours(growth, level=0.001, **options)
    assert np.isnan([result.p1, result.p2]).all()
    assert result.ray_shares["no root"] == 1
    assert "was not found" in str(result)


def test_the_profile_of_the_ratio_gives_fiellers_interval(ratio):
    """Twice the fall of the profile is 9 t² / (1 + t²) / v, which levels off."""
    options = {"normalization": "mode", "var_names": "ratio", **QUIET}
    result, share = pmn.hodges_contours(ratio, **options), chi2.ppf(0.95, 1) * VARIANCE / 9
    expected = np.sqrt(share / (1 - share)) / np.sqrt(VARIANCE / 9)
    assert [result.min_radius, result.max_radius] == pytest.approx([expected] * 2, rel=1e-6)
    assert list(result.max_direction.index) == ["ratio"]
    unbounded = pmn.hodges_contours(ratio, level=0.999, **options)
    assert (unbounded.p2, unbounded.max_radius, unbounded.max_status) == (1, np.inf, "no root")


def test_rays_cross_the_other_sheet_of_the_region(ratio):
    result = pmn.hodges_contours(ratio, level=0.99, normalization="mode", **QUIET)
    assert 0 < result.ray_shares["several roots"] < 0.2
    assert "several roots" in str(result)


def test_an_improper_posterior_gets_no_bounds_from_its_evidence(ratio):
    result = pmn.hodges_integrals(ratio, **QUIET)
    assert (result.lower, result.upper) == (0, 1)
    assert "withheld" in str(result)
