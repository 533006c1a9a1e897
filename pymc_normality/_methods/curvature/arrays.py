"""Curvature arrays and their summaries: Kass and Slate (1994), Cook and Goldberg (1986).

There are m parameters. A curvature array is a stack of symmetric m × m *faces*, which are the
second derivatives of the surface along orthonormal directions. The m *tangential* faces, along the
tangent plane, give the parameter-effects curvature, and the *normal* ones the intrinsic curvature.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.linalg import solve_triangular

from pymc_normality._core.density import Array
from pymc_normality._methods.surface.surface import (
    Surface,
    check_memory,
    sums_by_label,
)

LEVEL = 0.95  # of the confidence region behind the guide, as in both papers
SINGULAR = 1e-10  # a relative size; the search for a mode gives up at about 1e-9

# The search for the most curved direction.
STARTS = 48  # a few suffice for two parameters
PRUNE_AFTER = 20  # iterations, after which only the best starts go on
STARTS_KEPT = 4
MAX_ITERATIONS = 500
CONVERGED = 1e-12  # the relative gain of an iteration at which it stops

QUADRATURE_NODES = 8  # of the Gauss-Legendre rule that integrates dζ/dξ


@dataclass(frozen=True, eq=False)
class Frame:
    """Whitened coordinates φ, in which the Fisher information is the identity.

    Attributes
    ----------
    basis : array of shape (size, m)
        The model's coordinates are θ = θ̂ + ``basis`` φ.
    tangent : array of shape (cells, m)
        An orthonormal basis of the tangent plane: the first m columns of Kass and Slate's Q.
    """

    basis: Array
    tangent: Array


def whitening_frame(surface: Surface, directions: Array) -> Frame:
    """The whitened coordinates of Kass and Slate's (2.15), with a positive diagonal in R₁.

    ``directions``, of shape ``(size, m)``, has a column along each parameter's axis.
    """
    tangent, upper = np.linalg.qr(surface.root[:, None] * surface.gradient(directions))
    signs = np.sign(np.diag(upper))
    basis = solve_triangular(upper.T * signs, directions.T, lower=True).T
    return Frame(basis, tangent * signs)


def independent_rows(rows: Array) -> list[int]:
    """The positions of the rows of a matrix that are not combinations of earlier ones.

    This drops, for example, the last entry of a simplex.
    """
    chosen = []
    span = np.zeros((0, rows.shape[1]))
    for i, row in enumerate(rows / np.linalg.norm(rows, axis=1, keepdims=True)):
        for _ in range(2):  # one pass of Gram-Schmidt leaves rounding error behind
            row = row - (span @ row) @ span
        length = np.linalg.norm(row)
        if length > SINGULAR:
            chosen.append(i)
            span = np.vstack([span, row / length])
    return chosen


def _centre_within_simplexes(faces: Array, surface: Surface) -> None:
    """Subtract, in place, each simplex's weighted mean from its rows of ``(cells, pairs)``.

    Probabilities cannot leave their simplex, so the curvature of the simplex is not the model's.
    """
    inside = surface.simplex >= 0
    if not inside.any():
        return
    count = surface.simplex.max() + 1
    weight = surface.root**2
    total = np.maximum(sums_by_label(weight, surface.simplex, count), np.finfo(float).tiny)
    mean = sums_by_label(weight[:, None] * faces, surface.simplex, count) / total[:, None]
    faces[inside] -= mean[surface.simplex[inside]]


def curvature_array(surface: Surface, frame: Frame, alpha: float) -> tuple[Array, Array]:
    """The array A of Kass and Slate's (2.17), for the scale ζ that ``alpha`` names.

    Any rotation of the normal faces is as good as another, so they are rotated until all but
    m(m + 1)/2 vanish. That avoids the n × n matrix Q.

    Returns
    -------
    tangential : array of shape (m, m, m)
    normal : array of shape (at most m(m + 1)/2, m, m)
    """
    cells, size = frame.tangent.shape
    check_memory((cells, size), "The curvature")

    # The faces are symmetric, so each is a row with one entry for each pair of parameters.
    rows, columns = np.triu_indices(size)
    gradient = surface.gradient(frame.basis)
    faces = surface.hessian(frame.basis)[:, rows, columns]
    rate = surface.bend + (1 - alpha) / 2 * surface.skew  # ζ''/ζ', for the chain rule from ξ to ζ
    faces += (rate[:, None] * gradient)[:, rows] * gradient[:, columns]
    _centre_within_simplexes(faces, surface)
    faces *= surface.root[:, None]

    tangential = frame.tangent.T @ faces
    faces -= frame.tangent @ tangential
    normal = np.asarray(np.linalg.qr(faces, mode="r")) if cells > rows.size else faces

    pair = np.empty((size, size), dtype=int)
    pair[rows, columns] = pair[columns, rows] = np.arange(rows.size)
    return tangential[:, pair], normal[:, pair]


def scalar_summaries(faces: Array) -> tuple[float, float, float]:
    """Kass and Slate's three summaries of faces of shape ``(faces, m, m)``.

    They are the sum of squares, the sum of squared traces, and the mean squared curvature over
    directions. For tangential faces those are ω², m²ω̄² and the RMS form, (2.11) to (2.13), and for
    normal faces the same of γ, (2.6) to (2.8).
    """
    size = faces.shape[1]
    squares = np.sum(faces**2)
    traces = np.sum(np.trace(faces, axis1=1, axis2=2) ** 2)
    mean_square = (traces + 2 * squares) / (size * (size + 2))
    return float(squares), float(traces), float(mean_square)


def max_curvature(faces: Array) -> float:
    """Bates and Watts' Γ, √m max ‖d'Ad‖ over unit vectors d, for faces A ``(faces, m, m)``.

    The search alternates between the best mixture of faces for d, and the best d for that mixture,
    which is an eigenvector. Neither step can lower the length.
    """
    count, size = faces.shape[:2]
    if not faces.any():
        return 0.0
    flat = ((faces + faces.transpose(0, 2, 1)) / 2).reshape(count, -1)
    directions = np.random.default_rng(0).normal(size=(STARTS, size))  # fixed, so results repeat
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    lengths = np.zeros(STARTS)
    for iteration in range(MAX_ITERATIONS):
        images = np.einsum("ka,kb->kab", directions, directions).reshape(-1, size**2) @ flat.T
        previous = lengths
        lengths = np.linalg.norm(images, axis=1)
        if np.max(lengths - previous) <= CONVERGED * lengths.max():
            break
        if iteration == PRUNE_AFTER:
            best = np.argsort(lengths)[-STARTS_KEPT:]
            images = images[best]
            lengths = lengths[best]
        values, vectors = np.linalg.eigh((images @ flat).reshape(-1, size, size))
        directions = vectors[np.arange(len(values)), :, np.argmax(np.abs(values), axis=1)]
    return float(np.sqrt(size) * lengths.max())


def guide(size: int, degrees_of_freedom: float) -> float:
    """1/√F, the curvature of the boundary of the linear 95% region for ``size`` parameters."""
    if np.isinf(degrees_of_freedom):
        return float((special.chdtri(size, 1 - LEVEL) / size) ** -0.5)
    return float(special.fdtri(size, degrees_of_freedom, LEVEL) ** -0.5)


def subset_axes(rows: Array) -> tuple[Array, Array]:
    """The axes of φ that would come from ordering p of the parameters last.

    Parameters
    ----------
    rows : array of shape (p, m)
        Those parameters' rows of L = R₁⁻¹, which are their derivatives in φ.

    Returns
    -------
    of_interest : array of shape (m, p)
        The last p axes. The very last is the only one along which the last parameter moves.
    nuisance : array of shape (m, m - p)
        The other axes, along which none of the p parameters moves.
    """
    vectors, upper = np.linalg.qr(rows[::-1].T, mode="complete")
    of_interest = vectors[:, : len(rows)] * np.sign(np.diag(upper))
    return of_interest[:, ::-1], vectors[:, len(rows) :]


def subset_curvatures(tangential: Array, rows: Array) -> tuple[float, float, float]:
    """Cook and Goldberg's parameter-effects, intrinsic and total curvature of p parameters.

    ``tangential`` has the shape ``(m, m, m)``, and ``rows`` are as in ``subset_axes``.
    """
    of_interest, nuisance = subset_axes(rows)
    # The face and the column are now of interest. The row decides the kind of curvature.
    mixed = np.einsum("fj,fak->jak", of_interest, tangential @ of_interest)
    effects = np.einsum("jak,al->jlk", mixed, of_interest)
    intrinsic = 2 * np.einsum("jak,ai->ijk", mixed, nuisance)
    both = np.concatenate([effects, intrinsic])
    return max_curvature(effects), max_curvature(intrinsic), max_curvature(both)


def on_tangent_plane(surface: Surface, frame: Frame, alpha: float, phi: Array) -> Array:
    """Project points of the surface ζ(θ) on its tangent plane.

    ζ is known only through its derivative: with δ = (1 - α)/2, the log of dζ/dξ has the slope
    ``bend + δ skew``. That slope is integrated exactly. So is dζ/dξ if the slope is constant, and
    otherwise it is integrated by quadrature.

    Parameters
    ----------
    phi : array of shape (points, m)
        The points, in the whitened coordinates.

    Returns
    -------
    array of shape (points, m)
        Their images, along ``frame.tangent``. They equal ``phi`` if the surface is linear in it.
    """
    delta = (1 - alpha) / 2
    fall = surface.bend_fall + delta * surface.skew_fall
    rate = surface.bend + delta * surface.skew + fall * surface.share
    nodes, weights = np.polynomial.legendre.leggauss(QUADRATURE_NODES)

    def relative_slope(move: Array) -> Array:
        """dζ/dξ after this move of ξ, over its value at the estimate."""
        return np.exp(rate * move - fall * np.log1p(surface.share * np.expm1(move)))

    with np.errstate(all="ignore"):
        predictor = surface.predictor(surface.point + phi @ frame.basis.T)
        moves = np.where(surface.root > 0, predictor - surface.predictor(surface.point[None]), 0.0)
        if fall.any():
            mean_slope = sum(
                weight * relative_slope((1 + node) / 2 * moves)
                for node, weight in zip(nodes, weights / 2, strict=True)
            )
        else:
            mean_slope = special.exprel(rate * moves)
        return (surface.root * mean_slope * moves) @ frame.tangent
