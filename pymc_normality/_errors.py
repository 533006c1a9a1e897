"""The errors that the package raises on purpose."""


class NormalityError(Exception):
    """The model or data cannot be handled; the message names the cause and the remedy."""


class InputError(NormalityError, ValueError):
    """Unusable data passed as an argument, which callers may catch as either kind of error."""
