"""What every adapter requires of a model."""

from ..errors import InputError


def require_continuous(discrete: bool) -> None:
    if discrete:
        raise InputError("the model is in discrete time, and only continuous-time systems are supported")


def require_one_B(given: object, has_own: bool) -> None:
    if (given is not None) == has_own:
        raise InputError(
            "the model has inputs of its own, so leave B out" if has_own else "the model has no input matrix; supply B"
        )
