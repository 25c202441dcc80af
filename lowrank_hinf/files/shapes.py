"""Variables whose names mean different things to different people, H and N above all, placed by their shapes."""

import math
import re

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from .variables import Variable, entries_of, how_to_map, same_matrix

_MEANINGS = {"F": "a drift term", "H": "an output term", "G": "a bilinear term whose columns follow x ⊗ u (not u ⊗ x)"}


def assign_by_shape(free: dict[str, Variable], roles: dict[str, Variable | None], n: int, m: int, outputs: int) -> None:
    """Add to `roles` what is certain. A variable that may be a term is never passed over in silence."""
    numbered = sorted(
        name for name, variable in free.items() if re.fullmatch(r"N\d+", name) and variable.shape == (n, n)
    )
    if numbered:
        _add_bilinear(roles, numbered[0], [free[f"N{j}"] for j in range(1, len(numbered) + 1) if f"N{j}" in free], n, m)
    for name, variable in free.items():
        letter = name.upper()
        if letter == "N" and variable.kind == "cell":
            _add_bilinear(roles, name, variable.load(), n, m)
        elif letter not in ("H", "N", "F", "G", "Q") or variable.kind != "matrix" or (n == 1 and name.islower()):
            continue
        elif letter == "N" and variable.shape == (n, n, m) and m != n:
            _add_bilinear(roles, name, [Variable.holding(block) for block in np.moveaxis(variable.load(), 2, 0)], n, m)
        elif len(variable.shape) > 1 and (meanings := _meanings(name, variable, n, m, outputs)):
            role = meanings[0]
            if len(meanings) == 1 and letter in "HN" and role not in roles and (role != "G1" or m == 1):
                roles[role] = variable
            elif not any((taken := roles.get(role)) and same_matrix(taken, variable) for role in meanings):
                options = "; ".join(f"as {_MEANINGS[role[0]]}, use {how_to_map(role, name)}" for role in meanings)
                raise InputError(
                    f"{name} ({variable.describe()}) is ambiguous: {options}; to ignore it, {how_to_map(name, None)}"
                )


def _meanings(name: str, variable: Variable, n: int, m: int, outputs: int) -> list[str]:
    rows, columns = variable.shape[0], math.prod(variable.shape[1:])
    degree = next((p for p in range(2, 40) if n**p == columns), None)
    meanings = [f"F{degree}"] * bool(degree and rows == n)
    meanings += [f"H{degree}"] * bool(degree and rows == outputs and name.upper() == "H")
    meanings += ["G1"] * (name.upper() == "N" and (rows, columns) == (n, n * m))
    if not meanings and n > 1 and (rows, columns) == (n, n * (n + 1) // 2):
        raise InputError(
            f"{name} ({variable.describe()}) looks like a quadratic term with one column a monomial, in an unknown "
            f"order; expand it to {n} × {n * n}, or ignore it with {how_to_map(name, None)}"
        )
    return meanings


def _add_bilinear(roles: dict[str, Variable | None], name: str, blocks: list[Variable], n: int, m: int) -> None:
    """The term Σ N_j x u_j."""
    if "G1" in roles or len(blocks) != m or any(block.kind != "matrix" or block.shape != (n, n) for block in blocks):
        raise InputError(
            f"{name} is ambiguous: a bilinear term needs one {n} × {n} matrix for each of the {m} inputs, and no G1 "
            f"beside it; ignore it with {how_to_map(name, None)}"
        )
    units = sp.eye_array(m, format="csr")
    roles["G1"] = Variable.holding(sum(sp.kron(entries_of(block), units[[j]]) for j, block in enumerate(blocks)))
