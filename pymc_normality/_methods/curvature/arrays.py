"""Curvature arrays and their summaries: Kass and Slate (1994), Cook and Goldberg (1986)."""

from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.linalg import solve_triangular

from pymc_normality._core.density import Array
from pymc_normality._methods.surface.surface import Surface, check_room, sums

LEVEL = 0.95  # of the confidence region behind the guide, as in both papers
SINGULAR = 1e-10  # a relative size; the search for a mode gives up at about 1e-9
STARTS = 48  # of the search for the most curved direction; a few suffice for two parameters


@dataclass(frozen=True, eq=False)
class Frame:
    """Coordinates φ in which the information is the identity: θ = θ̂ + ``basis`` φ.

    ``tangent`` is the first m columns of the paper's Q.
    """

    basis: Array
    tangent: Array


def frame_of(surface: Surface, directions: Array) -> Frame:
    """The frame of Kass and Slate's (2.15), from one direction along each parameter's axis."""
    tangent, upper = np.linalg.qr(surface.root[:, None] * surface.gradient(directions))
    signs = np.sign(np.diag(upper))
    return Frame(solve_triangular(upper.T * signs, directions.T, lower=True).T, tangent * signs)


def independent(rows: Array) -> list[int]:
    """The rows that no earlier ones determine, as the last entry of a simplex is determined."""
    chosen, span = [], np.zeros((0, rows.shape[1]))
    for i, row in enumerate(rows / np.linalg.norm(rows, axis=1, keepdims=True)):
        for _ in range(2):  # one pass of Gram-Schmidt leaves rounding error behind
            row = row - (span @ row) @ span
        if (length := np.linalg.norm(row)) > SINGULAR:
            chosen.append(i)
            span = np.vstack([span, row / length])
    return chosen


def arrays(surface: Surface, frame: Frame, alpha: float) -> tuple[Array, Array]:
    """The tangential and normal faces of the array A of Kass and Slate's (2.17).

    Any rotation of the normal faces is as good as another, so they are rotated until all but
    m(m + 1)/2 vanish. That avoids the n × n matrix Q.
    """
    cells, size = frame.tangent.shape
    check_room((cells, size), "The curvature")
    rows, columns = np.triu_indices(size)
    gradient = surface.gradient(frame.basis)
    faces = surface.hessian(frame.basis)[:, rows, columns]
    rate = surface.bend + (1 - alpha) / 2 * surface.skew
    faces += (rate[:, None] * gradient)[:, rows] * gradient[:, columns]

    # Probabilities cannot leave their simplex, so the simplex's own bending is not the model's.
    if (inside := surface.simplex >= 0).any():
        count, weight = surface.simplex.max() + 1, surface.root**2
        total = np.maximum(sums(weight, surface.simplex, count), np.finfo(float).tiny)
        mean = sums(weight[:, None] * faces, surface.simplex, count) / total[:, None]
        faces[inside] -= mean[surface.simplex[inside]]

    faces *= surface.root[:, None]
    tangential = frame.tangent.T @ faces
    faces -= frame.tangent @ tangential
    normal = np.asarray(np.linalg.qr(faces, mode="r")) if cells > rows.size else faces
    place = np.empty((size, size), dtype=int)
    place[rows, columns] = place[columns, rows] = np.arange(rows.size)
    return tangential[:, place], normal[:, place]


def summaries(faces: Array) -> tuple[float, float, float]:
    """ω², m²ω̄² and their RMS form (2.13); for normal faces, the same of γ."""
    size = faces.shape[1]
    squares, traces = np.sum(faces**2), np.sum(np.trace(faces, axis1=1, axis2=2) ** 2)
    return float(squares), float(traces), float((traces + 2 * squares) / (size * (size + 2)))


def largest(faces: Array) -> float:
    """√m times the largest length of (d' A_λ d) over unit vectors d: Bates and Watts' Γ.

    Alternately the best mixture of faces for d, and the best d for that mixture, which is an
    eigenvector. Neither step can lower the length.
    """
    count, size = faces.shape[:2]
    if not faces.any():
        return 0.0
    flat = ((faces + faces.transpose(0, 2, 1)) / 2).reshape(count, -1)
    directions = np.random.default_rng(0).normal(size=(STARTS, size))  # fixed, so results repeat
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    lengths = np.zeros(STARTS)
    for done in range(500):
        images = np.einsum("ka,kb->kab", directions, directions).reshape(-1, size**2) @ flat.T
        previous, lengths = lengths, np.linalg.norm(images, axis=1)
        if np.max(lengths - previous) <= 1e-12 * lengths.max():
            break
        if done == 20:
            best = np.argsort(lengths)[-4:]
            images, lengths = images[best], lengths[best]
        values, vectors = np.linalg.eigh((images @ flat).reshape(-1, size, size))
        directions = vectors[np.arange(len(values)), :, np.argmax(np.abs(values), axis=1)]
    return float(np.sqrt(size) * lengths.max())


def guide(size: int, degrees_of_freedom: float) -> float:
    """1/√F, the curvature of the boundary of the linear 95% region for ``size`` parameters."""
    if np.isinf(degrees_of_freedom):
        return float((special.chdtri(size, 1 - LEVEL) / size) ** -0.5)
    return float(special.fdtri(size, degrees_of_freedom, LEVEL) ** -0.5)


def rotation(rows: Array) -> tuple[Array, Array]:
    """The axes of φ that would come from putting some parameters last: those, and the rest.

    ``rows`` are those parameters' rows of L = R₁⁻¹, their derivatives in φ.
    The very last axis is the only one along which the last parameter moves.
    """
    vectors, upper = np.linalg.qr(rows[::-1].T, mode="complete")
    own = vectors[:, : len(rows)] * np.sign(np.diag(upper))
    return own[:, ::-1], vectors[:, len(rows) :]


def subset(tangential: Array, rows: Array) -> tuple[float, float, float]:
    """Cook and Goldberg's parameter-effects, intrinsic and total curvature of some parameters."""
    own, others = rotation(rows)
    mixed = np.einsum("fj,fak->jak", own, tangential @ own)
    effects = np.einsum("jak,al->jlk", mixed, own)
    intrinsic = 2 * np.einsum("jak,ai->ijk", mixed, others)
    return largest(effects), largest(intrinsic), largest(np.concatenate([effects, intrinsic]))


def on_tangent_plane(surface: Surface, frame: Frame, alpha: float, phi: Array) -> Array:
    """Where the rows of ``phi`` land when the surface ζ(θ) is projected on its tangent plane.

    With δ = (1 - α)/2, the log of dζ/dξ has slope bend + δ skew, which is integrated exactly.
    """
    delta = (1 - alpha) / 2
    fall = surface.bend_fall + delta * surface.skew_fall
    rate = surface.bend + delta * surface.skew + fall * surface.share
    nodes, weights = np.polynomial.legendre.leggauss(8)
    with np.errstate(all="ignore"):
        moves = surface.predictor(surface.point + phi @ frame.basis.T)
        moves = np.where(surface.root > 0, moves - surface.predictor(surface.point[None]), 0.0)
        if fall.any():
            slope = sum(
                weight * np.exp(rate * t - fall * np.log1p(surface.share * np.expm1(t)))
                for weight, t in zip(weights / 2, ((1 + x) / 2 * moves for x in nodes), strict=True)
            )
        else:
            slope = special.exprel(rate * moves)
        return (surface.root * slope * moves) @ frame.tangent
