"""A regulator's weights among the variables of a model's file."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from ..numerics.runtime.checks import Matrix, is_sparse
from ..plants.systems.terms import GivenTerm
from .naming import COST_ROLES, Naming
from .variables import as_matrix, how_to_map, is_placeholder


class Weights(NamedTuple):
    """The arguments of `regulator`."""

    Q: Matrix | None
    R: Matrix | None
    N: Matrix | None
    q: dict[int, GivenTerm]
    r: dict[int, GivenTerm]


def has_state_cost(naming: Naming) -> bool:
    return bool(naming.roles.get("Q")) or "Q" in naming.free or _is_cell(naming, "q")


def take_weights(naming: Naming, n: int, m: int) -> Weights:
    """Q, R and N where their shapes fit no term, and the cell arrays q = {[], vec Q, q3, ...} and r = {R, r1, ...}."""
    for role, shape in zip(COST_ROLES, ((n, n), (m, m), (n, m)), strict=True):
        variable = naming.free.get(role)
        fits = (
            variable
            and variable.kind == "matrix"
            and (variable.shape == shape or (role != "N" and max(variable.shape, default=1) == 1))
        )
        like_a_term = role != "R" and any(shape[1] == n**p for p in range(2, 40))
        if variable and fits and not like_a_term and role not in naming.roles:
            naming.assign(role, role, variable)
    Q, R, N = (variable.load() if (variable := naming.roles.get(role)) else None for role in COST_ROLES)
    q, r = _cell(naming, "q", 1), _cell(naming, "r", 0)
    if 1 in q:
        raise InputError("q{1} is not empty, but a cost that is linear in the state has no minimum at the origin")
    for role, given, entry, label in (("Q", Q, q.get(2), "q{2}"), ("R", R, r.get(0), "r{1}")):
        if given is not None and entry is not None:
            raise InputError(f"both {role} and {label} give that weight; ignore one, as with {how_to_map(role, None)}")
    if "q" in naming.used and Q is None:
        Q = _square(q.pop(2, np.zeros((1, 1))), n)
    return Weights(Q, _square(r.pop(0), m) if 0 in r else R, N, q, r)


def _is_cell(naming: Naming, name: str) -> bool:
    return name in naming.free and naming.free[name].kind == "cell"


def _cell(naming: Naming, name: str, first: int) -> dict[int, GivenTerm]:
    if not _is_cell(naming, name):
        return {}
    entries = [as_matrix(f"{name}{{{j}}}", entry) for j, entry in enumerate(naming.free[name].load(), 1)]
    naming.consume(name, name)
    return {k: entry.load() for k, entry in enumerate(entries, first) if not is_placeholder(entry)}


def _square(weight: Matrix, size: int) -> Matrix:
    """From the matrix, or from its columns one below the other."""
    if np.prod(weight.shape) != size * size:
        return weight
    return sp.coo_array(weight).reshape((size, size)) if is_sparse(weight) else weight.reshape(size, size)
