"""The object that ``diagnose`` returns: its results, and follow-up work as methods."""

from dataclasses import dataclass, fields
from typing import Any

from pymc_normality._assess import Assessment
from pymc_normality._errors import NormalityError
from pymc_normality._fit import Fit, generator
from pymc_normality._progress import progress
from pymc_normality._report.results import Results
from pymc_normality._report.text import printout
from pymc_normality._sample import sample


@dataclass(frozen=True, eq=False, repr=False)
class Report(Results):
    """Whether a normal approximation can be trusted, for which scalars, and what to do if not.

    Made by ``diagnose``; print it. It can be passed wherever a model can, which reuses its mode
    and its data as they were. A pickled or stored report keeps its results but not its model.

    Attributes
    ----------
    verdict : Verdict
        That of the worst scalar.
    advice : Advice
        Use the Laplace approximation, use the corrected draws, or run MCMC.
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
        Kass and Slate's measures at the mode.
    ellipsoid_probability, ellipsoid_probability_mcse : float
        The true probability of the normal's 95% ellipsoid; NaN if the weights cannot be trusted.
    khat, ess : float
        The Pareto k-hat and the effective size of the ``importance_draws`` weighted draws. They
        rate the evidence, not the normal: the draws come from a proposal that was adapted.
    mode_shares : list of float
        The share of the mass in each mode found, the highest first.
    """

    _assessment: Assessment | None = None

    @classmethod
    def _of(cls, results: Results, assessment: Assessment | None = None) -> "Report":
        values = {field.name: getattr(results, field.name) for field in fields(Results)}
        return cls(**values, _assessment=assessment)

    @property
    def _live(self) -> Assessment:
        if self._assessment is None:
            raise NormalityError(
                "This report was read back from storage, so it has its results but not its model. "
                "Call pmn.diagnose(model) again for this."
            )
        return self._assessment

    @property
    def _fit(self) -> Fit:
        return self._live.judged.fit

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_assessment": None}

    def __repr__(self) -> str:
        return printout(self)

    def sample(
        self,
        draws: int = 1000,
        *,
        method: str = "auto",
        random_seed: Any = None,
        progressbar: bool = True,
    ) -> Any:
        """Draw from the posterior without MCMC.

        Parameters
        ----------
        draws : int
        method : {"auto", "laplace", "corrected"}
            "laplace" draws from the normal that was judged, whatever the verdict. "corrected"
            resamples a proposal adapted to the posterior, by Pareto-smoothed weights. "auto"
            takes the normal if it is adequate for every free variable, and corrects it if not.
        random_seed : int or Generator, optional
        progressbar : bool

        Returns
        -------
        InferenceData or DataTree
            One chain of all free variables and Deterministics, with the model's data. The
            ``posterior`` group's ``attrs`` hold ``method``, ``khat``, ``proposals`` and ``ess``.
            Trust that ``ess`` over ArviZ's, which cannot see that shuffled draws repeat.

        Raises
        ------
        NormalityError
            If the correction cannot be trusted. Run MCMC then.

        Examples
        --------
        >>> import pymc as pm, pymc_normality as pmn
        >>> with pm.Model():
        ...     rate = pm.Gamma("rate", 1.0, 1.0)
        ...     idata = pmn.diagnose(random_seed=1).sample(4000, random_seed=1)
        >>> idata["posterior"].attrs["method"], round(float(idata["posterior"]["rate"].mean()), 1)
        ('corrected', 1.0)
        """
        with progress("Drawing", 1, progressbar) as bar:
            idata = sample(self._live, draws, method, generator(random_seed))
            bar.advance()
        return idata
