"""Variables whose names mean different things to different people, H and N above all, placed by their shapes."""

import math
import re

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from ..numerics.tensors.indexing import packed_size
from .naming import Naming
from .variables import Variable, entries_of, how_to_map, same_matrix

_MEANINGS = {"F": "a drift term", "H": "an output term", "G": "a bilinear term whose columns follow x ⊗ u (not u ⊗ x)"}
_DEGREES = range(2, 40)


def assign_by_shape(naming: Naming, n: int, by_monomial: bool) -> None:
    """Take what is certain. A variable that may be a term is never passed over in silence.

    With `by_monomial`, the order of terms with one column a monomial is known.
    """
    free, roles, (m, outputs) = naming.free, naming.roles, naming.ports(n)
    numbered = sorted(name for name, v in free.items() if re.fullmatch(r"N\d+", name) and v.shape == (n, n))
    if numbered:
        in_order = [name for j in range(1, len(numbered) + 1) if (name := f"N{j}") in free]
        _add_bilinear(naming, numbered, [free[name] for name in in_order], n, m)
    for name, variable in list(free.items()):
        letter = name.upper()
        if letter == "N" and variable.kind == "cell":
            _add_bilinear(naming, [name], variable.load(), n, m)
        elif letter not in ("H", "N", "F", "G", "Q") or variable.kind != "matrix" or (n == 1 and name.islower()):
            continue
        elif letter == "N" and variable.shape == (n, n, m) and m != n:
            _add_bilinear(
                naming, [name], [Variable.holding(block) for block in np.moveaxis(variable.load(), 2, 0)], n, m
            )
        elif len(variable.shape) > 1 and (meanings := term_roles(name, variable, n, m, outputs, by_monomial)):
            role = meanings[0]
            twin = next(
                (role for role in meanings if (taken := roles.get(role)) and same_matrix(taken, variable)), None
            )
            if len(meanings) == 1 and letter in "HN" and role not in roles and (role != "G1" or m == 1):
                naming.assign(role, name, variable)
            elif twin:
                naming.consume(name, twin)
            else:
                options = "; ".join(f"as {_MEANINGS[role[0]]}, use {how_to_map(role, name)}" for role in meanings)
                options += f"; as a regulator's weight, {how_to_map(letter, name)}" if letter in "QN" and n == 1 else ""
                raise InputError(
                    f"{name} ({variable.describe()}) is ambiguous: {options}; to ignore it, {how_to_map(name, None)}"
                )


def term_roles(name: str, variable: Variable, n: int, m: int, outputs: int, by_monomial: bool) -> list[str]:
    """Those that its shape allows."""
    rows, columns = variable.shape[0], math.prod(variable.shape[1:])
    degree = next((p for p in _DEGREES if by_monomial and packed_size(n, p) == columns), None)
    degree = degree or next((p for p in _DEGREES if n**p == columns), None)
    meanings = [f"F{degree}"] if degree and rows == n else []
    meanings += [f"H{degree}"] if degree and rows == outputs and name.upper() == "H" else []
    meanings += ["G1"] if name.upper() == "N" and (rows, columns) == (n, n * m) else []
    if not meanings and n > 1 and (rows, columns) == (n, packed_size(n, 2)):
        raise InputError(
            f"{name} ({variable.describe()}) looks like a quadratic term with one column a monomial, in an unknown "
            f'order; state it with monomials="lexicographic" or "colexicographic" (--monomials), or ignore it with '
            f"{how_to_map(name, None)}"
        )
    return meanings


def _add_bilinear(naming: Naming, names: list[str], blocks: list[Variable], n: int, m: int) -> None:
    """The term Σ N_j x u_j."""
    if "G1" in naming.roles or len(blocks) != m or any(b.kind != "matrix" or b.shape != (n, n) for b in blocks):
        raise InputError(
            f"{names[0]} is ambiguous: a bilinear term needs one {n} × {n} matrix for each of the {m} inputs, and no "
            f"G1 beside it; ignore it with {how_to_map(names[0], None)}"
        )
    units = sp.eye_array(m, format="csr")
    term = Variable.holding(sum(sp.kron(entries_of(block), units[[j]]) for j, block in enumerate(blocks)))
    for name in names:
        naming.assign("G1", name, term)
