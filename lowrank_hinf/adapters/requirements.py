"""What every adapter requires of a model."""

from ..errors import InputError


def require_continuous(discrete: bool) -> None:
    if discrete:
        raise InputError("the model is in discrete time, and only continuous-time systems are supported")
