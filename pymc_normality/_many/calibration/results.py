"""``Calibration``: the ranks of the true values among the draws, and what they show."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_normality._core.density import Array
from pymc_normality._core.layout import Layout
from pymc_normality._core.text import listed
from pymc_normality._many.calibration.plot import plot_ranks
from pymc_normality._many.calibration.uniformity import PLACES, bands, counts_below
from pymc_normality._many.summaries import INTERVAL

FALSE_ALARMS = 0.01  # the chance that right draws have any scalar that is not calibrated
MAX_PANELS = 12
WIDTH = 100  # of the printout


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """The result of ``calibrate``.

    Attributes
    ----------
    ranks : Dataset
        Each true value's place among its draws, between 0 and 1, along the dim ``simulation``. It
        is uniform if the draws are right, and NaN where the fit failed.
    truth : Dataset
        The simulated values of the variables, along the same dim.
    fits : DataFrame
        The table of ``sample_many``, with a row for each simulation.
    method : str
        How the draws were to be made.
    """

    ranks: xr.Dataset
    truth: xr.Dataset
    fits: pd.DataFrame
    method: str
    _layout: Layout

    @property
    def failed(self) -> int:
        """The number of simulations that gave no draws. ``fits["error"]`` says why."""
        return int(self.fits["error"].notna().sum())

    def _fitted_ranks(self) -> Array:
        """Return the ranks of the simulations that have draws, of shape (scalars, those)."""
        pairs = zip(self.ranks.data_vars.values(), self._layout.variables, strict=True)
        flat = np.hstack([x.values.reshape(len(x), variable.size) for x, variable in pairs])
        return np.asarray(flat[self.fits["error"].isna().to_numpy()].T)

    def _gaps(self) -> tuple[Array, Array, Array]:
        """Return the ranks' distribution functions (scalars, places) and the bands (places,).

        The uniform's is subtracted from each. There must be a simulation that has draws.
        """
        ranks = self._fitted_ranks()
        scalars, count = ranks.shape
        lower, upper = bands(count, FALSE_ALARMS / scalars)
        counts = np.array([counts_below(row) for row in ranks])
        return counts / count - PLACES, lower / count - PLACES, upper / count - PLACES

    def summary(self) -> pd.DataFrame:
        """Return a row for each scalar, from the simulations that have draws.

        Returns
        -------
        DataFrame
            ``coverage`` is the share of central 95% intervals that held the truth, and
            ``coverage_mcse`` its standard error. ``largest_gap`` is the farthest that the ranks'
            distribution function is from the uniform's. ``calibrated`` says that it stays within
            its bands; with right draws, all scalars do so 99 times in 100. ``fitted`` and
            ``failed`` count the simulations with draws and without. With none, nothing is
            calibrated.
        """
        ranks = self._fitted_ranks()
        count = ranks.shape[1]
        coverage = largest_gap = np.full(len(ranks), np.nan)
        calibrated = np.zeros(len(ranks), bool)
        if count:
            coverage = np.mean((INTERVAL[0] <= ranks) & (ranks <= INTERVAL[1]), axis=1)
            gaps, lower, upper = self._gaps()
            largest_gap = np.abs(gaps).max(axis=1)
            calibrated[:] = ((lower <= gaps) & (gaps <= upper)).all(axis=1)
        columns = {
            "coverage": coverage,
            "coverage_mcse": np.sqrt(coverage * (1 - coverage) / max(count, 1)),
            "largest_gap": largest_gap,
            "calibrated": calibrated,
            "fitted": count,
            "failed": self.failed,
        }
        return pd.DataFrame(columns, self._layout.labels)

    def plot(self, var_names: str | Sequence[str] | None = None) -> Any:
        """Plot the ranks' distribution function less the uniform's, within simultaneous bands.

        A hump means that the draws are too high, and a dip too low. A hump and then a dip means
        that they are too narrow, and the reverse too wide.

        Parameters
        ----------
        var_names : str or sequence of str, optional
            Variables (``"beta"``) or single scalars (``"beta[age]"``), each of which gets a panel.
            By default all, or the 12 least calibrated if there are more.

        Returns
        -------
        matplotlib.figure.Figure
        """
        if self.failed == len(self.fits):
            raise ValueError("No simulation has draws, so there are no ranks. See fits['error'].")
        gaps, lower, upper = self._gaps()
        if var_names is None:
            excess = (np.abs(gaps - (upper + lower) / 2) / (upper - lower + 1e-12)).max(axis=1)
            rows = sorted(np.argsort(-excess, kind="stable")[:MAX_PANELS])
        else:
            rows = self._layout.select(var_names)
        labels = [self._layout.labels[i] for i in rows]
        return plot_ranks(labels, gaps[rows], lower, upper, self._heading())

    def _heading(self) -> str:
        what = "the Laplace approximation" if self.method == "laplace" else "the draws"
        heading = f"Calibration of {what} in {len(self.fits):,} simulations"
        return f"{heading}, of which {self.failed:,} failed" if self.failed else heading

    def _findings(self) -> list[str]:
        """Return sentences on the ranks, of which there must be some."""
        summary = self.summary()
        coverage = summary["coverage"]
        if summary["calibrated"].all():
            sentences = ["Every scalar is calibrated."]
        else:
            wrong = summary[~summary["calibrated"]].sort_values("largest_gap", ascending=False)
            sentences = [
                f"Not calibrated: {listed(list(wrong.index))}. Probabilities are off by up to "
                f"{wrong['largest_gap'].max():.3f}; plot() shows how."
            ]
        ends = dict.fromkeys(f"{x:.1%}" for x in (coverage.min(), coverage.max()))
        detectable = np.abs(self._gaps()[1:]).max()
        return [
            *sentences,
            f"The 95% intervals held the truth in {' to '.join(ends)} of the fits. With this many, "
            f"an error in a probability of under {detectable:.2f} may go unseen.",
        ]

    def __repr__(self) -> str:
        fits = self.fits
        sentences = self._findings() if self.failed < len(fits) else ["No simulation has draws."]
        if self.failed:
            error = fits["error"].dropna().iloc[0]
            sentences.append(
                f"The {self.failed:,} that failed have no ranks, so nothing is shown about data "
                f"like theirs. The first gave: {error}"
            )
        if warned := fits["warning"].notna().sum():
            sentences.append(f"The draws of {warned:,} fits have a warning, in fits['warning'].")
        if len(fits):
            shares = fits["verdict"].value_counts(normalize=True)
            verdicts = ", ".join(f"{verdict} for {share:.1%}" for verdict, share in shares.items())
            sentences.append(f"Of the simulated data sets, the normal is {verdicts}.")
        return "\n".join([self._heading(), *(textwrap.fill(x, WIDTH) for x in sentences)])
