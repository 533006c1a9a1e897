"""The priors of Eaves and Chang (1992) as PyMC distributions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.continuous import PositiveContinuous
from pymc.distributions.shape_utils import convert_dims, rv_size_is_none
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from pymc_normality._core.alignment import in_order_of_rows
from pymc_normality._core.compat import registered
from pymc_normality._core.errors import InputError
from pymc_normality.priors._conjugate import families
from pymc_normality.priors._conjugate.design import Design
from pymc_normality.priors._conjugate.families import Family
from pymc_normality.priors._conjugate.prior import CoefficientPrior, NoDrawsError


def _present_value(value: Any) -> Any:
    """Return the present value of ``pm.Data`` or of a constant, and anything else as it is.

    A prior keeps that value, because it must not move when data are set for prediction.
    """
    if isinstance(value, SharedVariable):
        return value.get_value()
    return value.data if isinstance(value, Constant) else value


class CoefficientRV(RandomVariable):
    """The PyTensor operation for regression coefficients that have a ``CoefficientPrior``.

    The prior is a property of the operation. The only parameter in the graph is the starting
    point, of shape ``prior.shape``.
    """

    __props__ = (*RandomVariable.__props__, "prior")

    def __init__(self, *, prior: CoefficientPrior, **props: Any) -> None:
        super().__init__(**props)
        self.prior = prior
        self._print_name = (self.name, f"\\operatorname{{{self.name}}}")

    def __str__(self) -> str:
        return f"{self.name}_rv"

    def rng_fn(self, rng: np.random.Generator, start: Any, size: Any) -> Any:
        """Return exact draws of shape (*size, *prior.shape), or raise ``NoDrawsError``."""
        if size is None:
            size = start.shape[: -self.ndim_supp]
        draws = [self.prior.draw(rng) for _ in np.ndindex(*size)]
        return np.reshape(draws, (*size, *self.prior.shape))


@registered("_support_point", CoefficientRV)
def _start(op: CoefficientRV, rv: Any, rng: Any, size: Any, start: Any) -> Any:
    """Give PyMC the starting point as the initial value, since the prior may have no draws."""
    return start if rv_size_is_none(size) else pt.broadcast_to(start, (*size, *op.prior.shape))


@registered("_logprob", CoefficientRV)
def _log_density(op: CoefficientRV, values: Sequence[Any], *inputs: Any, **kwargs: Any) -> Any:
    """Return the graph of the log prior: Eaves and Chang (1992), equation 4.2.

    ``values`` holds the coefficients, of shape (..., *prior.shape). The result has their leading
    axes, and is -inf where θ is outside its range in some row.
    """
    prior = op.prior
    [beta] = values
    matrix = prior.design.matrix
    is_multinomial = len(prior.shape) == 2
    if is_multinomial:
        theta = pt.matmul(matrix, beta) + prior.offset
    else:
        theta = pt.dot(beta, matrix.T) + prior.offset

    # The terms kappa * θ are linear in beta, so their sum over the rows is taken in NumPy.
    pseudo_responses = prior.without_baseline(prior.pseudo_responses)
    coefficient_axes = (-2, -1) if is_multinomial else -1
    logp = (beta * (matrix.T @ pseudo_responses)).sum(coefficient_axes)
    logp += np.vdot(pseudo_responses, prior.offset)
    if prior.lam.any():  # else an overflow of the cumulant would be multiplied by zero
        logp -= (prior.family._cumulant(theta, pt) * (prior.design.shares * prior.lam)).sum(-1)
    low, high = prior.family._theta_range
    if high < np.inf:  # no family bounds θ from below only
        logp = pt.switch(((theta > low) & (theta < high)).all(-1), logp, -np.inf)
    return logp.astype(beta.dtype)


def _known_lengths(dims: Sequence[Any], model: Any) -> list[int | None]:
    """Return the length of each dimension, or None where the model has no number for it yet."""
    lengths = (_present_value(model.dim_lengths.get(dim)) for dim in dims)
    return [int(n) if isinstance(n, np.ndarray | np.integer | int) else None for n in lengths]


def _check_shape(shape: Sequence[int | None], prior: CoefficientPrior) -> None:
    """Raise unless a user's shape, in which None is any length, is that of the coefficients."""
    if len(shape) == len(prior.shape) and all(
        given in (None, needed) for given, needed in zip(shape, prior.shape, strict=True)
    ):
        return
    each = "each column of X"
    if len(prior.shape) == 2:
        each += " and each category after the first"
    raise InputError(
        f"dims or shape give the coefficients the shape {tuple(shape)}, but it must be "
        f"{prior.shape}: one for {each}."
    )


def _coefficient_variable(
    distribution_name: str,
    X: ArrayLike,
    family: str | Family,
    parameters: tuple[Any, Any] | None,
    trials: Any,
    offset: Any,
    categories: int | None,
    shape: Any,
) -> Any:
    """Check a user's arguments, and return the random variable of the coefficients.

    ``parameters`` is the pair of ``kappa`` and ``lam``, or None for the reference prior. The
    arguments from ``X`` on are otherwise those of `ReferencePrior`.
    """
    if isinstance(shape, int | np.integer):
        shape = (shape,)
    is_multinomial = families.canonical_name(family) == "multinomial"
    if is_multinomial and shape and len(shape) == 2 and not categories:
        categories = shape[1]  # None if that dimension has no length yet
        if categories:
            categories = categories + 1  # the baseline has no column of coefficients
    trials = in_order_of_rows(trials, X)
    offset = in_order_of_rows(offset, X)
    if parameters is not None:
        kappa, lam = parameters
        parameters = in_order_of_rows(kappa, X), in_order_of_rows(lam, X)
    family = families.family(family, trials=_present_value(trials), categories=categories)
    design = Design.of(_present_value(X))
    prior = CoefficientPrior.of(design, family, _present_value(offset), parameters)
    prior.check()
    if shape is not None:
        _check_shape(shape, prior)

    signature = "(p)->(p)" if len(prior.shape) == 1 else "(p,q)->(p,q)"
    dtype = pytensor.config.floatX
    op = CoefficientRV(prior=prior, name=distribution_name, signature=signature, dtype=dtype)
    rng = pytensor.shared(np.random.default_rng())
    return op.make_node(rng, None, prior.start().astype(dtype)).default_output()


class _Coefficients(pm.Continuous):
    """The base of the priors for coefficients, which ties their dims to the columns of X.

    If X is a DataFrame, its columns label a new first dimension. An existing dimension that has
    the same labels in another order is refused.
    """

    rv_type = CoefficientRV

    def __new__(cls, name: str, X: Any, *, dims: Any = None, **kwargs: Any) -> Any:
        model = pm.modelcontext(None)
        dims = convert_dims(dims)
        if kwargs.get("observed") is not None:
            raise TypeError(f"{cls.__name__} is a prior, so it takes no observed data.")
        if dims and kwargs.get("shape") is None:
            kwargs["shape"] = _known_lengths(dims, model)
        labels = list(getattr(X, "columns", [])) if dims else []
        needs_labels = False
        if labels:
            known = list(model.coords.get(dims[0]) or ())
            if known != labels and set(known) == set(labels):
                raise InputError(
                    f"The columns of X are {labels}, but '{dims[0]}' has them in the order "
                    f"{known}. Reorder one of the two, or '{name}' would be mislabelled."
                )
            needs_labels = dims[0] not in model.coords
        rv = super().__new__(cls, name, X, dims=dims, **kwargs)
        if needs_labels:  # PyMC has made the dimension by now, but without labels
            model.coords[dims[0]] = tuple(labels)
        return rv


class ReferencePrior(_Coefficients):
    """The approximate Jeffreys prior for the coefficients of a generalised linear model.

    Eaves and Chang (1992), equation 4.2. It needs no tuning, does not depend on how the columns
    of X are coded, and keeps estimates finite under separation or empty cells. It is exactly
    Jeffreys' prior when X has as many distinct rows as columns. The density is not normalised.

    Parameters
    ----------
    name : str
    X : array, DataFrame or pm.Data of shape (rows, columns)
        The design, with a column of ones if there is an intercept. The prior keeps a copy, which
        ``pm.set_data`` does not change.
    family : str or family
        See `family` and `quadratic_family`. The model must use its canonical link for
        ``offset + X @ beta``; for any other link, use `with_jeffreys`.
    trials : float or array of shape (rows,), optional
        As in `family`.
    offset : float or array of shape (rows,), optional
        Added to ``X @ beta``. A multinomial's has the shape (rows, categories - 1).
    categories : int, optional
        For a multinomial, unless ``dims`` or ``shape`` tell. The coefficients are then a matrix,
        with a column for each category after the first, which is the baseline.
    dims, shape, initval
        As for any PyMC distribution. A new dimension is labelled by a DataFrame's columns.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_normality as pmn
    >>> X = np.column_stack([np.ones(10), np.arange(1, 11)])
    >>> with pm.Model():
    ...     beta = pmn.priors.ReferencePrior("beta", X, family="binomial")
    ...     y = pm.Bernoulli("y", logit_p=X @ beta, observed=X[:, 1] >= 7)
    >>> beta.type.shape
    (2,)
    """

    @classmethod
    def dist(
        cls,
        X: ArrayLike,
        *,
        family: str | Family,
        trials: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        categories: int | None = None,
        shape: int | Sequence[int] | None = None,
    ) -> TensorVariable:
        """The same variable outside a model."""
        return _coefficient_variable(
            "ReferencePrior", X, family, None, trials, offset, categories, shape
        )


class ConjugatePrior(_Coefficients):
    """A prior for the coefficients of a generalised linear model, from opinions of its means.

    Eaves and Chang (1992), equation 4.2: a compromise between the conjugate priors
    ``exp(kappa * θ - lam * b(θ))`` of the rows, each of which holds exactly when X has as many
    distinct rows as columns. The density is not normalised.

    Parameters
    ----------
    name, X, family, trials, offset, categories, dims, shape, initval
        As in `ReferencePrior`.
    kappa, lam : float or array of shape (rows,)
        For all rows or for each; see `from_moments` and `from_quantiles`. A multinomial's
        ``kappa`` has every category on its last axis, and its ``lam`` may be None.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_normality as pmn
    >>> X = np.array([[1, 0], [1, 1]])
    >>> opinion = pmn.priors.from_moments("poisson", mean=[2, 5], sd=2)
    >>> with pm.Model():
    ...     beta = pmn.priors.ConjugatePrior(
    ...         "beta", X, family="poisson", kappa=opinion.kappa, lam=opinion.lam
    ...     )
    ...     y = pm.Poisson("y", pm.math.exp(X @ beta), observed=[0, 4])
    """

    @classmethod
    def dist(
        cls,
        X: ArrayLike,
        *,
        family: str | Family,
        kappa: ArrayLike,
        lam: ArrayLike,
        trials: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        categories: int | None = None,
        shape: int | Sequence[int] | None = None,
    ) -> TensorVariable:
        """The same variable outside a model."""
        parameters = _present_value(kappa), _present_value(lam)
        return _coefficient_variable(
            "ConjugatePrior", X, family, parameters, trials, offset, categories, shape
        )


class DispersionRV(RandomVariable):
    """The PyTensor operation behind `DispersionPrior`, which refuses to draw."""

    name = "log_flat"
    signature = "->()"
    dtype = "floatX"
    _print_name = ("DispersionPrior", "\\operatorname{DispersionPrior}")

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, size: Any) -> Any:
        raise NoDrawsError(
            "The prior dφ/φ of a dispersion is improper, so it cannot be drawn from. For a prior "
            "predictive check, use a proper one such as pm.LogNormal."
        )


class DispersionPrior(PositiveContinuous):
    """The reference prior dφ/φ for an unknown dispersion: Eaves and Chang (1992), Section 4.1.

    It is flat on the log scale, so it is the same prior for a variance, a standard deviation, a
    precision or a gamma shape. It is improper, and unsuitable for the scale of random effects or
    the negative binomial's ``alpha``, where the posterior would be improper too.

    Parameters
    ----------
    name : str
    dims, shape, initval
        As for any PyMC distribution.

    Examples
    --------
    >>> import pymc as pm, pymc_normality as pmn
    >>> with pm.Model():
    ...     sigma = pmn.priors.DispersionPrior("sigma")
    ...     y = pm.Normal("y", pm.Flat("mu"), sigma, observed=[1.2, 0.7, 2.1])
    """

    rv_op = DispersionRV()

    @classmethod
    def dist(cls, **kwargs: Any) -> Any:
        """The same variable outside a model."""
        return super().dist([], **kwargs)

    def support_point(rv: Any, size: Any) -> Any:
        return pt.ones(() if rv_size_is_none(size) else size)

    def logp(value: Any) -> Any:
        return pt.switch(value > 0, -pt.log(value), -np.inf)
