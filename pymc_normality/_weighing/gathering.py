"""Choose how to weigh the posterior: the nested proposal, importance sampling, or tempering."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import Normal
from pymc_normality._fitting import causes
from pymc_normality._fitting.approximation import Judged
from pymc_normality._fitting.fit import MAX_DENSE_NESTED, carry
from pymc_normality._fitting.unseen import improper_marginal, unseen_mass
from pymc_normality._hierarchy.fit import NestedFit
from pymc_normality._hierarchy.sampler import MAX_REACH
from pymc_normality._judging import findings
from pymc_normality._judging.verdict import Verdict, judge, needs
from pymc_normality._model.effects import is_centred
from pymc_normality._modes.irregular import Cause
from pymc_normality._modes.mode import FEW_PARAMETERS
from pymc_normality._modes.search import Landscape
from pymc_normality._sampling.proposal import Proposal, first_proposal
from pymc_normality._sampling.resampling import Corrector, Resampled
from pymc_normality._sampling.tempering import temper
from pymc_normality._weighing.evidence import Evidence, gather
from pymc_normality._weighing.grouped_evidence import nested_evidence, tempered_evidence
from pymc_normality._weighing.judged_marginals import (
    Errors,
    JudgedMarginals,
)
from pymc_normality._weighing.scalars import marginals_of

ONE_MODE = 0.99  # the share of the mass with which moves that cannot cross to another mode are safe
WITNESS_ESS = 100  # of weights that can contradict tempered particles
EVEN = 0.3  # the efficiency of weights in which a tail with no end would show


@dataclass(frozen=True, eq=False)
class Weighed:
    """Evidence, with the reasons why it may have missed mass, and remarks that raise no doubt.

    ``nested`` is the fit that it came from, if it did.
    """

    evidence: Evidence
    doubts: list[str]
    remarks: list[str]
    complete: bool
    mode_shares: list[float]
    nested: NestedFit | None = None

    @property
    def is_whole(self) -> bool:
        """Whether all the mass is accounted for."""
        return self.complete and not self.doubts

    @property
    def corrector(self) -> Corrector | None:
        return self.evidence.corrector if self.is_whole else None


def _with_last_resort(
    first: Corrector,
    density: Density,
    frame: Callable[[], Normal],
    rng: np.random.Generator,
    count: int,
) -> Resampled:
    found = first(rng, count)
    run = None if found.trusted else temper(density, frame(), rng)
    return run.resample(rng, count) if run else found


@dataclass(frozen=True, eq=False)
class _Task:
    judged: Judged
    judged_cdfs: JudgedMarginals
    tolerance: float
    brief: bool
    rng: np.random.Generator

    def need(self, errors: Errors) -> Array:
        return needs(errors, self.tolerance, self.brief)

    def weighed(self, evidence: Evidence, landscape: Landscape, coordinates: Array) -> Weighed:
        """With the doubts that the searched density raises, which is of these coordinates."""
        posterior = self.judged.fit.posterior
        traits = posterior.traits.of(coordinates)
        uneven = not evidence.reliable or evidence.ess < EVEN * evidence.draws or evidence.refitted
        doubts = unseen_mass(
            posterior,
            landscape,
            coordinates,
            self.tolerance,
            funnels=evidence.outer_draws is None,
            uneven=uneven,
        )
        doubts = doubts or findings.far_mass(evidence, traits, landscape.density.concave)
        shares = landscape.shares.tolist() if landscape.mode else []
        return Weighed(
            evidence, doubts, findings.other_modes(landscape, traits), landscape.complete, shares
        )

    def nested(self, fit: NestedFit) -> Weighed:
        posterior, (solver, landscape, _) = self.judged.fit.posterior, fit.regular
        outer = self.judged.fit.outer_names
        values = posterior.variables(outer)[1] if outer else lambda points: points[:, :0]
        evidence = nested_evidence(
            fit,
            self.judged_cdfs,
            values,
            self.rng,
            self.need if self.judged.normal else None,
            self.tolerance,
        )
        found = self.weighed(evidence, landscape, solver.hierarchy.outer)
        if fit.rivals.any():
            blocks = fit.blocks()
            alone = np.zeros(fit.rivals.size, bool)
            if blocks:
                alone[blocks.members] = blocks.sizes == 1
            covered = bool((alone & (fit.rivals <= MAX_REACH))[fit.rivals > 0].all())
            names = [posterior.names[i] for i in solver.hierarchy.inner[fit.rivals > 0]]
            (found.remarks if covered else found.doubts).append(
                causes.rivals_reason(names, covered)
            )
        return replace(found, nested=fit)

    def joint(self) -> Weighed:
        judged, fit, rng = self.judged, self.judged.fit, self.rng
        landscape, others, ridges = fit.landscape, [], None
        if landscape.mode is None:
            normal = judged.require_normal().dense()
            proposal = Proposal.around(carry(fit.posterior, normal, fit.scale, "unconstrained"))
        else:
            others = [*zip(landscape.shares, (x.normal for x in landscape.modes), strict=True)][1:]
            proposal = first_proposal(landscape, rng)
            if 1 < landscape.density.size <= FEW_PARAMETERS:
                ridges = partial(first_proposal, landscape, rng, ridges=True)
        evidence = gather(
            landscape.density,
            proposal,
            self.judged_cdfs,
            rng,
            self.need,
            others,
            not self.brief,
            ridges,
        )
        return self.weighed(evidence, landscape, np.arange(landscape.density.size))

    def settled(self, found: Weighed) -> Weighed:
        """With tempering in reserve, or in place of weights that leave a question open."""
        evidence, density = found.evidence, self.judged.fit.landscape.density
        one_mode = not found.mode_shares or found.mode_shares[0] > ONE_MODE
        rivals = found.nested is not None and found.nested.rivals.any()
        if not (found.is_whole and one_mode) or rivals or density.size > MAX_DENSE_NESTED:
            return found

        def frame() -> Normal:
            if found.nested:
                return found.nested.normal.dense()
            assert evidence.proposal is not None
            return evidence.proposal.reference

        # Particles can miss the neck of a centred funnel and still look settled, so there the
        # weights must be good enough to bear them out.
        has_neck = is_centred(self.judged.fit.posterior.model, self.judged.fit.posterior.effects)
        if has_neck and evidence.ess < WITNESS_ESS:
            return found
        verdicts = set(judge(evidence.errors, self.tolerance))
        if evidence.corrector and (
            found.nested or Verdict.INCONCLUSIVE not in verdicts or evidence.ess > 4000
        ):
            corrector = partial(_with_last_resort, evidence.corrector, density, frame)
            return (
                found
                if has_neck
                else replace(found, evidence=replace(evidence, corrector=corrector))
            )
        if verdicts == {Verdict.ADEQUATE} or (run := temper(density, frame(), self.rng)) is None:
            return found
        better = tempered_evidence(run, self.judged_cdfs, self.rng, self.need)
        gap = np.abs(better.errors.cdf - evidence.errors.cdf).max()
        if evidence.ess >= WITNESS_ESS and gap > 0.03 + 2.5 / np.sqrt(evidence.ess):
            return replace(found, evidence=replace(evidence, corrector=None))
        return replace(
            found,
            evidence=replace(
                better,
                integration=evidence.integration,
                outer_draws=evidence.outer_draws,
                outer=evidence.outer,
            ),
        )


def _is_obstacle(judged: Judged) -> bool:
    """Whether the joint density rules out a judgement. A given normal needs no Hessian."""
    fit, truth = judged.fit, judged.fit.landscape.irregularity
    if judged.source != "given" or truth is None:
        return judged.source != "given" and bool(fit.irregularity or truth)
    at_wall = (
        truth.cause == Cause.BOUNDARY and not fit.posterior.transformed[truth.coordinates].any()
    )
    return not (truth.cause in (Cause.KINK, Cause.JUMP) or at_wall)


def weigh(
    judged: Judged, names: Sequence[str], tolerance: float, brief: bool, rng: np.random.Generator
) -> Weighed | None:
    """The best evidence to be had. Where there is no normal, it is measured on the nested one."""
    fit, posterior = judged.fit, judged.fit.posterior
    nested = fit.nested
    usable, blocked = nested if nested and not nested.irregularity else None, _is_obstacle(judged)
    if blocked and not usable:
        return None
    normal, scale = judged.normal, fit.scale
    if normal is None:
        assert usable is not None
        normal, scale = usable.normal, "unconstrained"
    task = _Task(judged, marginals_of(posterior, normal, scale, names, rng), tolerance, brief, rng)
    found = task.nested(usable) if usable else None
    if found and not (found.evidence.corrector or found.doubts or blocked or fit.structured):
        joint = task.joint()
        found = joint if joint.evidence.corrector or joint.doubts else found
    found = found or task.joint()
    found.doubts.extend(improper_marginal(fit))
    return task.settled(found)
