"""From command-line arguments to a system, states and backends."""

import os
from argparse import Namespace
from typing import NamedTuple

from ..backends.options import with_options
from ..backends.protocol import Backend
from ..backends.registry import resolve
from ..errors import InputError, MissingFileError
from ..files.arrays import load_matrix, load_states
from ..files.system_file import load_system
from ..models.catalogue import CATALOGUE, build_model
from ..runtime.checks import Array, Matrix
from ..systems.system import PolynomialSystem


class Source(NamedTuple):
    system: PolynomialSystem
    x0: Array | None


def read_model(arguments: Namespace) -> Source:
    """The system, and its x0 if it is built in. A file takes precedence over a built-in model of the same name."""
    name = arguments.model.replace("-", "_")
    if name in CATALOGUE and not os.path.isfile(arguments.model):
        if arguments.map or arguments.B or arguments.C:
            raise InputError("--map, --B and --C apply to files, not to built-in models")
        model = build_model(name, arguments.size)
        return Source(model.system, model.x0)
    if bad := [item for item in arguments.map if "=" not in item]:
        raise InputError(f"--map takes ROLE=NAME, as in F2=H, not {bad[0]!r}")
    names = {role: variable or None for role, _, variable in (item.partition("=") for item in arguments.map)}
    sources = {role: source for role in "BC" if (source := getattr(arguments, role))}
    given = {role: source if source == "identity" else load_matrix(source, role) for role, source in sources.items()}
    try:
        system = load_system(arguments.model, names, **given)
    except MissingFileError as error:
        raise MissingFileError(f"{error}, and the built-in models are {', '.join(CATALOGUE)}") from None
    if arguments.size is not None:
        raise InputError("--size applies to built-in models, not to files")
    return Source(system, None)


def read_states(arguments: Namespace, system: PolynomialSystem) -> Array | None:
    """Or, for a reach energy, its targets."""
    if not arguments.states:
        return None
    L = read_targets(arguments)
    return load_states(
        arguments.states, system.n if arguments.kind != "reach" else system.outputs if L is None else L.shape[0]
    )


def read_targets(arguments: Namespace) -> Matrix | None:
    return load_matrix(arguments.of, "C") if arguments.of else None


def configured(name: str, arguments: Namespace, states: Array | None = None) -> Backend:
    """The backend with the options that it takes. "auto" hands them to the compressed backend that it picks."""
    return with_options(resolve(name), tol=arguments.tol, rank=arguments.rank, seed=arguments.seed, states=states)
