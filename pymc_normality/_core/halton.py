"""Scrambled Halton points. SciPy has them in ``scipy.stats``, which takes a second to import."""

from itertools import count, islice

import numpy as np

from pymc_normality._core.density import Array


def primes(number: int) -> list[int]:
    """Return the first ``number`` primes."""
    all_primes = (n for n in count(2) if all(n % k for k in range(2, int(n**0.5) + 1)))
    return list(islice(all_primes, number))


def halton(rng: np.random.Generator, size: int, sequences: int, length: int) -> Array:
    """Return independently scrambled Halton sequences, of shape ``(length, sequences, size)``.

    Each point is uniform in the unit cube, and lies strictly inside it.
    """
    points = np.zeros((length, sequences, size))
    for axis, base in enumerate(primes(size)):
        # Mirror the digits of each point's index about the radix point, permuting each at random.
        higher_digits = np.arange(length)
        place_value = 1.0
        while place_value * length > 1:
            place_value = place_value / base
            higher_digits, digit = np.divmod(higher_digits, base)
            permutations = rng.random((base, sequences)).argsort(axis=0)
            points[..., axis] += place_value * permutations[digit]
        # All further digits are uniformly random.
        points[..., axis] += place_value * rng.random((length, sequences))
    return np.clip(points, 1e-15, 1 - 1e-15)
