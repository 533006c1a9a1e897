"""Scrambled Halton points. SciPy has them in ``scipy.stats``, which takes a second to import."""

from itertools import count, islice

import numpy as np

from pymc_normality._core.density import Array


def primes(number: int) -> list[int]:
    found = (n for n in count(2) if all(n % k for k in range(2, int(n**0.5) + 1)))
    return list(islice(found, number))


def halton(rng: np.random.Generator, size: int, sequences: int, length: int) -> Array:
    """Independent sequences ``(length, sequences, size)``, each point of which is uniform."""
    points = np.zeros((length, sequences, size))
    for axis, base in enumerate(primes(size)):
        rest, unit = np.arange(length), 1.0
        while unit * length > 1:
            unit, (rest, digit) = unit / base, np.divmod(rest, base)
            points[..., axis] += unit * rng.random((base, sequences)).argsort(axis=0)[digit]
        points[..., axis] += unit * rng.random((length, sequences))
    return np.clip(points, 1e-15, 1 - 1e-15)
