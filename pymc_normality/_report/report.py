"""The object that ``diagnose`` returns: its results, and follow-up work as methods."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from pymc_normality._core.arguments import Container, ContainerOrPath, Names, Seed
from pymc_normality._core.compat import random_generator
from pymc_normality._core.containers import groups_of, opened
from pymc_normality._core.density import Array
from pymc_normality._core.errors import NormalityWarning
from pymc_normality._core.progress import progress
from pymc_normality._core.sample_options import SampleOptions
from pymc_normality._methods.hodges.draws.results import DrawsCheck
from pymc_normality._report.container import announce, sample_to_container
from pymc_normality._report.export import to_arviz
from pymc_normality._report.html import notebook_view
from pymc_normality._report.page import to_html
from pymc_normality._report.plots.choice import plot
from pymc_normality._report.record import Record, from_record, to_record
from pymc_normality._report.routes import draw_as_advised
from pymc_normality._report.storage import FORMAT_VERSION, check_version, from_groups
from pymc_normality._report.stored_check import (
    check_from_groups,
    check_from_record,
    check_to_record,
    draws_or_stored_check,
)
from pymc_normality._tape.threads import blas_for
from pymc_normality._verdict.assessment import Assessment
from pymc_normality._verdict.diagnosis import Diagnosis
from pymc_normality._verdict.events import compare_probabilities
from pymc_normality._verdict.printout import printout
from pymc_normality._verdict.results import Results

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Report(Diagnosis):
    """Whether a normal approximation can be trusted, for which scalars, and what to do if not.

    Made by ``diagnose``; print it. It can be passed wherever a model can, which reuses its mode
    and its data as they were. A pickled or stored report keeps its results but not its model.

    Attributes
    ----------
    verdict : Verdict
        That of the worst scalar.
    advice : Advice
        Use the Laplace approximation, use the corrected draws, or run MCMC. The first needs an
        adequate verdict, and a normal that is adequate for the likelihood's parameters at the data.
    reasons : list of str
        Sentences that name the variable, the cause and the remedy.
    cdf_error, coverage_error : float
        The largest over the scalars; NaN where there is no approximation.
    cdf_error_mcse, coverage_error_mcse : float
        Their Monte Carlo standard errors.
    tolerance : float
        The tolerance that judged them.
    source : {"mode", "given", "fit_laplace"}
        Where the normal came from; ``jacobian`` and ``scale`` say the rest.
    laplace : Laplace or None
        That normal. None if it is the one at the mode and there is no regular mode.
    third_order : ThirdOrder or None
        Kass and Slate's measures at the mode; for a nested normal, those of the outer parameters.
    marginalized : list of str
        The discrete variables, which were summed out exactly, and then the effects that were
        integrated out for a nested normal.
    integration_error : float
        The most by which Laplace's integral over the effects moves a probability of an outer
        scalar. NaN for the joint normal.
    log_evidence, log_evidence_mcse : float
        The true log marginal likelihood; ``laplace.log_evidence`` is the normal's. NaN if the
        weights cannot be trusted, or a prior is improper or known only up to a constant.
    ellipsoid_probability, ellipsoid_probability_mcse : float
        The true probability of the normal's 95% ellipsoid; NaN if the weights cannot be trusted.
    khat, ess : float
        The Pareto k-hat and the effective size of the ``importance_draws`` weighted draws. They
        rate the evidence, not the normal: the draws come from a proposal that was adapted. In a
        hierarchy they count outer draws.
    mode_shares : list of float
        The share of the mass in each mode found, the highest first. These are by Laplace's method,
        so they are rough if a mode is far from normal. The draws have the true shares.
    draws_check : DrawsCheck or None
        In a report that ``from_arviz`` read from a result of ``pmn.sample`` which ran NUTS: what
        those draws say of the normal. Otherwise None.
    """

    draws_check: DrawsCheck | None = None

    @classmethod
    def _of(
        cls, results: Results, assessment: Assessment | None = None, check: DrawsCheck | None = None
    ) -> "Report":
        """Return a report of these results. Without an ``assessment`` it has no model."""
        values = {field.name: getattr(results, field.name) for field in fields(Results)}
        return cls(**values, _assessment=assessment, draws_check=check)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the stored record, which names none of our classes and so outlives them."""
        record = to_record(self) | check_to_record(self.draws_check)
        return _restore, (FORMAT_VERSION, record)

    def __repr__(self) -> str:
        return printout(self)

    def _repr_html_(self) -> str:
        return notebook_view(self)

    def sample(
        self,
        draws: int = 1000,
        *,
        chains: int = 1,
        method: str = "auto",
        var_names: Names = None,
        log_likelihood: bool = False,
        nuts_sampler: str | None = None,
        tune: int | None = None,
        target_accept: float | None = None,
        random_seed: Seed = None,
        progressbar: bool = True,
    ) -> Container:
        """Draw from the posterior as the report advises, and without MCMC if it can.

        Parameters
        ----------
        draws, chains : int
            The draws in each chain, and the chains.
        method : {"auto", "laplace", "corrected", "nuts"}
            "laplace" draws from the normal that was judged, whatever the verdict. "corrected"
            resamples a proposal adapted to the posterior. "auto" takes the normal if it is
            adequate for every free variable and for the likelihood's parameters, and corrects it
            if not. Under both, NUTS stands in if the screen found all the mass and only the
            weights fail.
        var_names, log_likelihood, nuts_sampler, tune, target_accept
            As in ``pmn.sample``.
        random_seed : int or Generator, optional
        progressbar : bool

        Returns
        -------
        InferenceData or DataTree
            As from ``pmn.sample``. Except after NUTS, the ``posterior`` group's ``attrs`` hold
            ``khat``, ``proposals`` and ``ess``, and for corrected draws the ``correction``:
            "importance" or "nested".

        Raises
        ------
        NormalityError
            If there is no regular mode to correct from, or some mass is unaccounted for. Call
            ``pmn.sample(report)`` then.

        Examples
        --------
        >>> import pymc as pm, pymc_normality as pmn
        >>> with pm.Model():
        ...     rate = pm.Gamma("rate", 1.0, 1.0)
        ...     idata = pmn.diagnose(random_seed=1).sample(4000, random_seed=1)
        >>> idata["posterior"].attrs["method"], round(float(idata["posterior"]["rate"].mean()), 1)
        ('corrected', 1.0)
        """
        options = SampleOptions(
            draws, chains, method, var_names, log_likelihood, nuts_sampler, tune, target_accept
        )
        with progress("Drawing", None, progressbar):
            idata = sample_to_container(
                self._live, options, draw_as_advised, random_generator(random_seed)
            )
        ran_nuts = idata["posterior"].attrs["method"] == "nuts"
        announce(idata, print_route=progressbar and ran_nuts)
        return idata

    def probability(
        self,
        var_name: str,
        *,
        above: Any = None,
        below: Any = None,
        random_seed: Seed = None,
        progressbar: bool = True,
    ) -> pd.DataFrame:
        """The probability of an event under the normal and under the posterior, however rare.

        Parameters
        ----------
        var_name : str
            A free variable or a Deterministic, whether or not the report judged it. If it is true
            or false, such as ``pm.Deterministic("harm", p1 > p0)``, it needs no threshold.
        above, below : float or array-like, optional
            The event is that the variable is strictly above the one and below the other. They
            broadcast against it, and a Series or DataArray is matched by its labels. To spend
            no work on some scalars, give them ``above=inf``.
        random_seed : int or Generator, optional
        progressbar : bool

        Returns
        -------
        DataFrame
            A row for each scalar, labelled as in ``summary``. ``laplace`` is the probability under
            the normal that was judged, and NaN if there is none. ``true`` is the posterior's, and
            ``true_mcse`` its Monte Carlo standard error. That is about 2.5% of the smaller of the
            probability and its complement, and at most 5%.

        Warns
        -----
        NormalityWarning
            If a probability cannot be trusted. It is then NaN, and the warning says why.

        Examples
        --------
        >>> import pymc as pm, pymc_normality as pmn
        >>> with pm.Model():
        ...     rate = pm.Gamma("rate", 10.0, 1.0)
        ...     report = pmn.diagnose(random_seed=1)
        >>> row = report.probability("rate", below=2, random_seed=1).loc["rate"]
        >>> print(f"{row['laplace']:.0e}, {row['true']:.0e}")
        2e-07, 5e-05
        """
        assessment = self._live
        approximation = assessment.approximation
        rng = random_generator(random_seed)
        with (
            progress("Weighing", None, progressbar),
            blas_for(approximation.fit.posterior.density()),
        ):
            found = compare_probabilities(
                approximation, assessment.sampling, var_name, above, below, rng
            )
        if found.warnings:
            warnings.warn(" ".join(found.warnings), NormalityWarning, stacklevel=2)
        columns = {
            "laplace": found.laplace,
            "true": found.true.values,
            "true_mcse": found.true.mcse,
        }
        return pd.DataFrame(columns, found.labels)

    def plot(
        self,
        kind: str = "errors",
        *,
        var_names: str | Sequence[str] | None = None,
        idata: ContainerOrPath | DrawsCheck | None = None,
        ax: "Axes | Sequence[Axes] | None" = None,
        random_seed: Seed = None,
    ) -> "Axes | Array":
        """Draw the evidence with matplotlib. If there is none, the axes say why.

        Parameters
        ----------
        kind : {"errors", "marginals", "rays", "contours", "coverage"}
            "errors": each scalar's errors against the thresholds. "marginals": true marginals
            with the normal's over them. "rays": the log density along the worst rays against the
            parabola (Hodges 1987). "contours": true contours of a pair against the ellipse (Kass
            and Slate 1994, Figure 3). "coverage": nominal against actual probabilities, with
            Hodges' bounds. A stored report has no density for "rays", "contours" or the bounds.
        var_names : str or sequence of str, optional
            Variables (``"beta"``) or scalars (``"beta[age]"``); by default the worst.
            ``"~name"`` leaves one out. "contours" takes two scalars, or else picks the worst two.
        idata : InferenceData, DataTree, path or DrawsCheck, optional
            For "coverage": MCMC draws of the model, or what ``check_draws`` made of them. By
            default ``draws_check``.
        ax : Axes, optional
            For "marginals" also an array of them, with a scalar drawn on each.
        random_seed : int or Generator, optional
            For Hodges' bounds in "coverage"; the other kinds draw nothing at random.

        Returns
        -------
        Axes
            ``ax``, if it was given. If not, "marginals" returns an array of them.

        Examples
        --------
        >>> import matplotlib.pyplot as plt, pymc as pm, pymc_normality as pmn
        >>> with pm.Model():
        ...     rate = pm.Gamma("rate", 0.5, 1.0)
        ...     ax = pmn.diagnose(random_seed=1).plot()
        >>> ax.get_title()
        'Laplace approximation: inadequate'
        >>> plt.close(ax.figure)
        """
        if isinstance(kind, str) and kind == "coverage":
            idata = draws_or_stored_check(self, self.draws_check if idata is None else idata)
        return plot(self, kind, var_names, idata, ax, random_generator(random_seed))

    def to_arviz(
        self, idata: ContainerOrPath | None = None, *, draws: int = 1000, random_seed: Seed = None
    ) -> Container:
        """The report as ArviZ groups, which ``from_arviz`` reads back, also from netCDF.

        Parameters
        ----------
        idata : InferenceData, DataTree or path, optional
            Add the groups to a copy of this, in place of any earlier report. Nothing else in it
            changes, and no draws are added.
        draws : int
            Without ``idata``, the size of the ``posterior`` group, which is as from ``sample``.
            If no draws can be trusted it holds those of the normal, and its ``attrs`` have a
            ``warning``. There is none if this is 0, or without a normal or a model.
        random_seed : int or Generator, optional

        Returns
        -------
        InferenceData or DataTree
            With the groups ``normality`` (the numbers of ``summary``) and ``normality_verdict``,
            both with the model's dims and coords, and ``normality_record``.

        Examples
        --------
        >>> import pymc as pm, pymc_normality as pmn
        >>> with pm.Model(coords={"shop": ["north", "south"]}):
        ...     rate = pm.Gamma("rate", [0.5, 500.0], 1.0, dims="shop")
        ...     idata = pmn.diagnose(random_seed=1).to_arviz(random_seed=1)
        >>> idata["normality_verdict"]["rate"].sel(shop="south").item()
        'adequate'
        """
        return to_arviz(
            self, self._assessment, self.draws_check, idata, draws, random_generator(random_seed)
        )

    def to_html(
        self,
        path: str | os.PathLike[str],
        *,
        idata: ContainerOrPath | DrawsCheck | None = None,
        random_seed: Seed = None,
    ) -> Path:
        """Write one self-contained page with the verdict, the table and the plots.

        Parameters
        ----------
        path : str or path
            A file that is there already is replaced only once the new page is complete.
        idata : InferenceData, DataTree, path or DrawsCheck, optional
            MCMC draws of the model, or what ``check_draws`` made of them. The page then has that
            check, beside ArviZ's convergence summary. By default ``draws_check``.
        random_seed : int or Generator, optional
            For Hodges' bounds.

        Returns
        -------
        Path
            Where the page is.

        Examples
        --------
        >>> import tempfile, pymc as pm, pymc_normality as pmn
        >>> with pm.Model(), tempfile.TemporaryDirectory() as folder:
        ...     mu = pm.Normal("mu")
        ...     page = pmn.diagnose(random_seed=1).to_html(f"{folder}/report.html")
        ...     "adequate" in page.read_text(encoding="utf-8")
        True
        """
        idata = self.draws_check if idata is None else idata
        return to_html(self, path, idata, random_generator(random_seed))


def from_arviz(idata: ContainerOrPath) -> Report:
    """Read back a report that ``pmn.sample`` or ``Report.to_arviz`` stored, without the model.

    Parameters
    ----------
    idata : InferenceData, DataTree or path
        The container, or a netCDF file of it that either generation of ArviZ wrote.

    Returns
    -------
    Report
        With all its results. What needs the model, such as ``sample``, raises an error.

    Raises
    ------
    NormalityError
        If there is no report in it, or one from a release with a newer format.

    Examples
    --------
    >>> import pymc as pm, pymc_normality as pmn
    >>> with pm.Model():
    ...     rate = pm.Gamma("rate", 0.5, 1.0)
    ...     idata = pmn.diagnose(random_seed=1).to_arviz(draws=0)
    >>> print(pmn.from_arviz(idata).verdict)
    inadequate
    """
    with opened(idata) as source:
        groups = groups_of(source)
        return Report._of(from_groups(groups), check=check_from_groups(groups))


def _restore(version: int, record: Record) -> Report:
    """Return the report whose pickle holds this record."""
    check_version(version)
    return Report._of(from_record(record), check=check_from_record(record))


_restore.__module__ = "pymc_normality"  # the one name in a pickle, so it must never move
