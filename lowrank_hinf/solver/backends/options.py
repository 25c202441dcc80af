"""The options of a backend, whether it takes them itself or hands them on."""

from dataclasses import replace
from typing import cast

from ..compression.preparation import DEFAULT_TOL
from ..compression.states import States
from ..hjb.equation import Equation
from .auto import Auto
from .compressed import Compressed
from .protocol import Backend


def with_options(backend: Backend, **options: object) -> Backend:
    """A backend that takes none, such as the dense one, stays as it is."""
    if isinstance(backend, Auto):
        return Auto({**backend.options, **options})
    return replace(backend, **options) if isinstance(backend, Compressed) else backend  # type: ignore[arg-type]


def will_compress(backend: Backend, equation: Equation, degree: int) -> bool:
    """Whether it is one of ours that begins with a compressed solve. One that would not fit is refused at once."""
    first = backend.choice(equation.structure, degree)[0] if isinstance(backend, Auto) else backend
    if isinstance(first, Compressed):
        first._require_memory(equation, degree)
    return isinstance(first, Compressed)


def states_of(backend: Backend) -> States:
    return cast(States, _option(backend, "states"))


def tolerance_of(backend: Backend) -> float:
    return cast(float | None, _option(backend, "tol")) or DEFAULT_TOL


def _option(backend: Backend, name: str) -> object:
    if isinstance(backend, Auto):
        return backend.options.get(name)
    return getattr(backend, name) if isinstance(backend, Compressed) else None
