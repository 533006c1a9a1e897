"""R-hat and effective sample sizes (Vehtari et al. 2021), for many scalars at once.

ArviZ has them too, but takes some milliseconds for each scalar, which for a hierarchy can be longer
than the sampling. The tests check that the two agree. Private functions here take and give arrays
with the scalars first: ``(scalars, chains, draws)`` and ``(scalars,)``.
"""

from collections.abc import Callable

import numpy as np
from scipy import fft
from scipy.special import ndtri

from pymc_normality._core.density import Array

MIN_LENGTH = 4  # of a chain; shorter ones give NaN
TAILS = (0.05, 0.95)  # the quantiles whose effective size is that of the tails
CHUNK_VALUES = 2**18  # handled at a time, so that they stay in the cache


def _split(x: Array) -> Array:
    """Each chain as two, without the middle draw if there is one."""
    half = x.shape[2] // 2
    return np.concatenate([x[..., :half], x[..., -half:]], axis=1)


def _normal_scores(x: Array) -> Array:
    """The normal quantiles of the draws' ranks among all chains, by Blom's formula."""
    from scipy.stats import rankdata  # it takes a second to import, so only when it is needed

    count = x[0].size
    scores = ndtri((np.arange(2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4))  # ties have half ranks
    ranks = np.nan_to_num(rankdata(x.reshape(len(x), count), axis=1))
    return scores[(2 * ranks).astype(int)].reshape(x.shape)


def _r_hat(x: Array) -> Array:
    """Gelman and Rubin's potential scale reduction."""
    draws = x.shape[2]
    between = x.mean(axis=2).var(axis=1, ddof=1)
    within = x.var(axis=2, ddof=1).mean(axis=1)
    return np.sqrt(between / within + (draws - 1) / draws)


def _ess(x: Array) -> Array:
    """The effective size for the mean, by Geyer's (1992) initial monotone sequence."""
    scalars, chains, draws = x.shape
    means = x.mean(axis=2)
    length = fft.next_fast_len(2 * draws, real=True)
    spectrum = fft.rfft(x - means[..., None], length)
    power = np.mean(spectrum.real**2 + spectrum.imag**2, axis=1)
    autocovariance = fft.irfft(power, length)[:, :draws] / draws
    within = autocovariance[:, :1] * draws / (draws - 1)
    total = autocovariance[:, :1] + means.var(axis=1, ddof=1, keepdims=True)
    autocorrelation = 1 - (within - autocovariance) / total
    autocorrelation[:, 0] = 1

    # Pairs of lags are summed up to the first pair that is not positive, or to the last but one.
    count = max((draws - 1) // 2, 1)
    even = autocorrelation[:, : 2 * count : 2]
    pairs = even + autocorrelation[:, 1 : 2 * count : 2]
    is_summed = np.logical_and.accumulate(pairs > 0, axis=1)
    is_summed[:, -1] = False
    last = np.arange(scalars), is_summed.sum(axis=1)
    remainder = np.where(pairs[last] >= 0, even[last], np.maximum(even[last], 0))
    time = 2 * np.sum(np.minimum.accumulate(pairs, axis=1), axis=1, where=is_summed) - 1 + remainder
    size = chains * draws
    ess = size / np.maximum(time, 1 / np.log10(size))
    return np.where(np.ptp(x, axis=(1, 2)) == 0, size, ess)


def _in_chunks(values: Array, rows: int, compute: Callable[[Array], list[Array]]) -> Array:
    """Apply a function that gives so many rows of figures to ``(chains, draws, scalars)``."""
    chains, draws, scalars = values.shape
    figures = np.full((rows, scalars), np.nan)
    step = max(CHUNK_VALUES // max(chains * draws, 1), 1)
    for start in range(0, scalars if draws >= MIN_LENGTH else 0, step):
        x = np.ascontiguousarray(values[..., start : start + step].transpose(2, 0, 1), float)
        with np.errstate(all="ignore"):
            has_nan = np.isnan(x).any(axis=(1, 2))
            figures[:, start : start + step] = np.where(has_nan, np.nan, compute(x))
    return figures


def ess_of_mean(values: Array) -> Array:
    """The effective size ``(scalars,)`` for the mean of values ``(chains, draws, scalars)``."""
    return _in_chunks(values, 1, lambda x: [_ess(_split(x))])[0]


def convergence(values: Array) -> dict[str, Array]:
    """Return ``ess_bulk``, ``ess_tail`` and ``r_hat``, each of shape ``(scalars,)``.

    ``values`` has the shape ``(chains, draws, scalars)``. A lone chain's R-hat compares its
    quarters.
    """

    def compute(x: Array) -> list[Array]:
        halves = _split(x)
        scores = _normal_scores(halves)
        bulk = _ess(scores)
        quantiles = np.quantile(x, TAILS, axis=(1, 2), keepdims=True)
        tail = np.minimum(*(_ess(1.0 * (halves <= quantile)) for quantile in quantiles))
        if x.shape[1] == 1:
            halves = _split(halves)
            scores = _normal_scores(halves)
        folded = np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True))
        return [bulk, tail, np.fmax(_r_hat(scores), _r_hat(_normal_scores(folded)))]

    return dict(zip(("ess_bulk", "ess_tail", "r_hat"), _in_chunks(values, 3, compute), strict=True))
