"""The options of a backend, whether it takes them itself or hands them on."""

from dataclasses import replace
from typing import cast

from ..compression.states import Deferred, States
from ..compression.workspace import DEFAULT_TOL
from .auto import Auto
from .compressed import Compressed
from .protocol import Backend


def with_options(backend: Backend, **options: object) -> Backend:
    """A backend that takes none, such as the dense one, stays as it is."""
    if isinstance(backend, Auto):
        return Auto({**backend.options, **options})
    return replace(backend, **options) if isinstance(backend, Compressed) else backend  # type: ignore[arg-type]


def states_of(backend: Backend) -> States:
    states = _option(backend, "states")
    return None if isinstance(states, Deferred) else cast(States, states)


def tolerance_of(backend: Backend) -> float:
    return cast(float | None, _option(backend, "tol")) or DEFAULT_TOL


def _option(backend: Backend, name: str) -> object:
    if isinstance(backend, Auto):
        return backend.options.get(name)
    return getattr(backend, name) if isinstance(backend, Compressed) else None
