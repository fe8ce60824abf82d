"""The one exception by which the follow-up refuses its input."""

__all__ = ["InputError"]


class InputError(ValueError):
    """A file, flag or time that cannot be analysed. The message gives the cause and the cure, in one line."""
