"""The errors that the package raises on purpose."""


class NormalityError(Exception):
    """The model or data cannot be handled; the message names the cause and the remedy."""


class NormalityWarning(UserWarning):
    """A result was returned, but part of it cannot be trusted; the message says which."""


class InputError(NormalityError, ValueError):
    """An unusable argument or unusable data, which callers may catch as either kind of error."""


class ShapeError(NormalityError):
    """The shapes or the indices of a model's data do not fit together."""


class OutOfBoundsError(ShapeError, InputError):
    """An index is out of range. No sampler may try the model, as compiled code would not notice."""
