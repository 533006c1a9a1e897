"""The thresholds by which a Laplace profile is followed and read."""

from dataclasses import dataclass, field

from pymc_normality._optimize.newton import NewtonOptions


@dataclass(frozen=True)
class ProfileOptions:
    """The thresholds of a profile.

    Heights and masses are logarithms. Slopes are for each unit of a log or logit, and in any other
    coordinate for each e-fold of the distance.

    Attributes
    ----------
    depth : float
        A tail ends once its mass has fallen by this much, which leaves about 1e-4 beyond.
    level : float
        A slope that counts as none. Mass that thins more slowly has no end within floating point.
    heavy : float
        Mass that thins more slowly outlasts the widest proposal, a t with this many degrees of
        freedom.
    squeeze : float
        The other coordinates are squeezed together if their log volume falls faster. That of one
        whose variance is in proportion to the scale has a slope of a half.
    max_noise : float
        The most rounding in the log density at which slopes can still be told from ``level``.
    far, farthest : float
        In e-folds: a tail that does not thin is believed from the first, and followed to the
        second, where a double has few digits left.
    longest_stride : float
        The greatest distance between slices, in e-folds.
    failures : int
        The profile stops after this many strides in a row that find no normal. Each is half as
        long as the last, or twice as long if there is no slice yet.
    newton : NewtonOptions
        For each slice. It leaves an error in the height of about half the square of its tolerance.
    """

    depth: float = 9.0
    level: float = 0.02
    heavy: float = 0.5
    squeeze: float = 0.25
    max_noise: float = 1e-3
    far: float = 14.0
    farthest: float = 24.0
    longest_stride: float = 4.0
    failures: int = 3
    newton: NewtonOptions = field(default_factory=lambda: NewtonOptions(0.1, max_steps=8))


OPTIONS = ProfileOptions()
