"""The options of a backend, whether it takes them itself or hands them on."""

from dataclasses import replace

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
    if isinstance(backend, Auto):
        return backend.options.get("states")
    return backend.states if isinstance(backend, Compressed) and not isinstance(backend.states, Deferred) else None


def tolerance_of(backend: Backend) -> float:
    tol = (
        backend.options.get("tol")
        if isinstance(backend, Auto)
        else backend.tol
        if isinstance(backend, Compressed)
        else None
    )
    return tol or DEFAULT_TOL
