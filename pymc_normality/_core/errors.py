"""The errors that the package raises on purpose."""


class NormalityError(Exception):
    """The model or data cannot be handled; the message names the cause and the remedy."""


class NormalityWarning(UserWarning):
    """A result was returned, but part of it cannot be trusted; the message says which."""


class InputError(NormalityError, ValueError):
    """An unusable argument or unusable data, which callers may catch as either kind of error."""
