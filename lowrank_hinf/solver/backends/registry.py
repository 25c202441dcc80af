"""Backends by name: the built-in ones, those registered in this process, and those of installed packages."""

from collections.abc import Callable
from importlib.metadata import entry_points
from typing import TypeAlias

from ...errors import InputError
from .auto import Auto
from .dense import Dense
from .protocol import Backend
from .sparse_tucker import SparseTucker
from .tensor_train import TensorTrain
from .tucker import Tucker

BackendLike: TypeAlias = str | Backend | type[Backend]
ENTRY_POINT_GROUP = "lowrank_hinf.backends"
_factories: dict[str, Callable[[], Backend]] = {}
_YIELDING = {SparseTucker.name: SparseTucker}  # built in since 0.5, so a plug-in that has such a name keeps it


def register_backend(name: str, factory: Callable[[], Backend], *, replace: bool = False) -> None:
    """Make ``backend=name`` call ``factory()``.

    Parameters
    ----------
    name : str
    factory : a class, or a function without arguments, that gives a `Backend`
    replace : bool
        Whether a name in use is taken over.
    """
    if not isinstance(name, str) or not name:
        raise InputError(f"name must be a non-empty string, not {name!r}")
    if not callable(factory):
        raise InputError(f"factory must be a class or function that returns a backend, not {factory!r}")
    if _factories.get(name, factory) is not factory and not replace:
        raise InputError(f"a backend named {name!r} is registered already; pass replace=True to take its place")
    _factories[name] = factory


def backend_names() -> list[str]:
    """Every name that ``backend=`` accepts. No plug-in is imported for this.

    Returns
    -------
    list of str
    """
    return sorted({*_factories, *_YIELDING, *(point.name for point in entry_points(group=ENTRY_POINT_GROUP))})


def resolve(backend: BackendLike) -> Backend:
    """The backend for a name, a class or an instance."""
    found = _by_name(backend) if isinstance(backend, str) else backend() if isinstance(backend, type) else backend
    if not isinstance(found, Backend):
        raise InputError(
            f"backend must be one of {backend_names()}, or have name, plan and solve; {found!r} is neither"
        )
    return found


def _by_name(name: str) -> object:
    if name in _factories:
        return _factories[name]()
    for point in entry_points(group=ENTRY_POINT_GROUP, name=name):
        try:
            return point.load()()
        except (Exception, SystemExit) as error:
            raise InputError(
                f"the plug-in for backend {name!r} ({point.value}) failed to load: {error!r}; repair or uninstall it"
            ) from error
    if name in _YIELDING:
        return _YIELDING[name]()
    raise InputError(f"unknown backend {name!r}; the known ones are {', '.join(backend_names())}")


for _built_in in (Auto, Dense, Tucker, TensorTrain):
    register_backend(_built_in.name, _built_in)
