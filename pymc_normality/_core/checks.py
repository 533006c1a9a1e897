"""A check has three answers, so that one which was skipped cannot read as passed."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum, auto


class Outcome(Enum):
    PASSED = auto()
    FAILED = auto()
    NOT_RUN = auto()


@dataclass(frozen=True)
class Check:
    """An outcome and, unless it is a pass, the sentence for the user.

    A check that does not matter to a model, since what it looks for is ruled out, has passed.
    """

    outcome: Outcome
    reason: str = ""

    @property
    def passed(self) -> bool:
        return self.outcome is Outcome.PASSED


PASSED = Check(Outcome.PASSED)


def failed(reason: str) -> Check:
    return Check(Outcome.FAILED, reason)


def not_run(what: str, why: str) -> Check:
    """``what`` completes "Not checked: ...", and ``why`` is a sentence with the cause or remedy."""
    return Check(Outcome.NOT_RUN, f"Not checked: {what}. {why}")


def objections(checks: Iterable[Check]) -> list[str]:
    """The sentences of those that have not passed, each once, and the failures first."""
    ordered = sorted(checks, key=lambda check: check.outcome is not Outcome.FAILED)
    return list(dict.fromkeys(check.reason for check in ordered if not check.passed))
