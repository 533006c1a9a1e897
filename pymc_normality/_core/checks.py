"""The result of a check. It has three outcomes, so that a skipped check cannot read as passed."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum, auto


class Outcome(Enum):
    PASSED = auto()
    FAILED = auto()
    NOT_RUN = auto()


@dataclass(frozen=True)
class Check:
    """The outcome of a check and, unless it passed, the message that tells the user why.

    A check that does not matter to a model, since what it looks for is ruled out, has passed.
    """

    outcome: Outcome
    reason: str = ""

    @property
    def passed(self) -> bool:
        return self.outcome is Outcome.PASSED


PASSED = Check(Outcome.PASSED)


def failed(reason: str) -> Check:
    """Return a check that failed, with this message for the user."""
    return Check(Outcome.FAILED, reason)


def not_run(what: str, why: str) -> Check:
    """Return a check that could not be run.

    ``what`` completes "Not checked: ...", and ``why`` is a sentence with the cause or the remedy.
    """
    return Check(Outcome.NOT_RUN, f"Not checked: {what}. {why}")


def objections(checks: Iterable[Check]) -> list[str]:
    """Return the distinct messages of the checks that have not passed, the failures first."""
    ordered = sorted(checks, key=lambda check: check.outcome is not Outcome.FAILED)
    return list(dict.fromkeys(check.reason for check in ordered if not check.passed))
