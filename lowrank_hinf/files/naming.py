"""Which variable of a file plays which role in a system. Where that is not certain, the error says how to decide it."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..errors import InputError
from .layout import regrouped
from .shapes import assign_by_shape
from .structs import unpack_struct
from .variables import Variable, as_matrix, entries_of, how_to_map, is_placeholder, same_matrix

Suppliers = Mapping[str, Callable[[int], Variable]]  # the user's own B or C, given the number of states
_TERM = re.compile(r"[FH](?:[2-9]|[1-9]\d)|G[1-9]\d?")
_CELLS = {"f": ("A", "F", 1), "g": ("B", "G", 0), "h": ("C", "H", 1)}  # first entry, the others, degree of the first


def assign_roles(variables: dict[str, Variable], names: Any, supplied: Suppliers) -> dict[str, Variable]:
    """Variables by role: A, B, C, and any of D, E, F2, ..., G1, ..., H2, ..."""
    if not isinstance(names, Mapping) or not all(
        isinstance(key, str) and isinstance(v, str | None) for key, v in names.items()
    ):
        raise InputError(f'names must map roles to variables, as in {{"F2": "H"}}, not be {names!r}')
    free = unpack_struct(regrouped(variables), names)
    naming = _Naming(free, names, supplied)
    naming.take_cells()
    n = naming.take_linear()
    naming.take_terms(n)
    assign_by_shape(naming.free, naming.roles, n, *naming.ports(n))
    return {role: variable for role, variable in naming.roles.items() if variable is not None}


class _Naming:
    """`free` holds the variables that no role has taken; a role that maps to None is switched off."""

    def __init__(self, free: dict[str, Variable], names: Mapping[str, str | None], supplied: Suppliers) -> None:
        self.listing = ", ".join(f"{name} ({v.describe()})" for name, v in list(free.items())[:30]) or "no variables"
        self.free = {name: v for name, v in free.items() if names.get(name, name) is not None}
        self.roles: dict[str, Variable | None] = {}
        for key, name in names.items():
            role = "E" if key.upper() == "M" else key.upper()
            known = role in ("A", "B", "C", "D", "E") or _TERM.fullmatch(role)
            if name is None and (known or key in free):
                self.roles |= {role: None} if known and (key not in free or key == role) else {}
            elif not known:
                raise InputError(f"names has the key {key!r}; roles are A, B, C, D, E, F2, F3, ..., G1, ..., H2, ...")
            elif name not in free:
                raise InputError(f"names maps {key} to {name!r}, which is not there; the file holds {self.listing}")
            else:
                self.roles[role] = as_matrix(str(name), free[str(name)])
                self.free.pop(str(name), None)
        self.supplied = supplied
        self.roles |= dict.fromkeys(supplied)

    def take_cells(self) -> None:
        """The cell arrays f = {A, F2, ...}, g = {B, G1, ...} and h = {C, H2, ...}; with f, g and h may be matrices."""
        cells = {name.lower(): name for name, v in self.free.items() if v.kind == "cell" and name.lower() in _CELLS}
        for letter, (first, family, offset) in _CELLS.items():
            plain = (
                "f" in cells and letter in self.free and first not in self.free and self.free[letter].kind == "matrix"
            )
            if letter not in cells and not plain:
                continue
            variable = self.free.pop(cells.get(letter, letter))
            for position, entry in enumerate(variable.load() if letter in cells else [variable]):
                role = f"{family}{position + offset}" if position else first
                if role in self.roles or (position and is_placeholder(as_matrix(f"{letter}{{{position + 1}}}", entry))):
                    continue
                self.roles[role] = as_matrix(f"{letter}{{{position + 1}}}", entry)
                if role in self.free and not same_matrix(self.free.pop(role), entry):
                    raise InputError(
                        f"{role} and {letter}{{{position + 1}}} differ; use the first with {how_to_map(role, role)}, "
                        f"or remove one"
                    )

    def take_linear(self) -> int:
        smallest = 2 if "A" in self.free else 1  # a scalar a beside A is some other quantity
        self._take("A", ["A"], lambda shape: len(shape) == 2 and shape[0] == shape[1] >= smallest)
        if (A := self.roles.get("A")) is None:
            raise InputError(
                f"the file has no matrix A and no cell array f; it holds {self.listing}. Use {how_to_map('A', 'NAME')}"
            )
        n = A.shape[0] if A.shape else 1
        self.roles |= {role: supplier(n) for role, supplier in self.supplied.items()}
        self._take("B", ["B"], lambda shape: shape[:1] == (n,) or shape == (1, n))
        self._take("C", ["C"], lambda shape: shape[-1:] == (n,) or shape == (n, 1))
        if missing := [role for role in "BC" if self.roles.get(role) is None]:
            raise InputError("; and ".join(self._lacks(role, n) for role in missing))
        self._take("E", ["E", "M"], lambda shape: shape == (n, n))
        self._take("D", ["D"], lambda shape: shape == self.ports(n)[::-1])
        if "Ts" in self.free and self.free["Ts"].kind == "matrix" and entries_of(self.free["Ts"]).count_nonzero():
            raise InputError(
                f"Ts is not zero, and discrete time is not supported; ignore Ts with {how_to_map('Ts', None)}"
            )
        return n

    def take_terms(self, n: int) -> None:
        # A scalar such as an H2 norm is no term.
        self.free = {
            name: v for name, v in self.free.items() if n == 1 or max(v.shape, default=1) > 1 or v.kind != "matrix"
        }
        for role in sorted({name.upper() for name in self.free if _TERM.fullmatch(name.upper())}):
            rows = self.ports(n)[1] if role[0] == "H" else n
            self._take(role, [role], lambda shape, rows=rows: len(shape) > 1 and shape[0] == rows and shape[-1] > 1)

    def _take(self, role: str, spellings: list[str], fits: Any) -> None:
        """A capital letter claims its role, so that a wrong shape is reported. Other spellings need a fitting shape."""
        if role in self.roles:
            return

        def claims(name: str, variable: Variable) -> bool:
            if name == role or variable.kind.startswith("pickled"):
                return True
            return variable.kind == "matrix" and (
                fits(variable.shape) or (name == "M" and min(variable.shape, default=1) > 1 < len(variable.shape))
            )

        found = {
            name: v
            for name, v in self.free.items()
            if name.upper() in spellings and 0 not in v.shape and claims(name, v)
        }
        variables = [as_matrix(name, variable) for name, variable in found.items()]
        if len(variables) > 1 and not all(same_matrix(variables[0], other) for other in variables[1:]):
            pick = how_to_map(role, next(iter(found)))
            raise InputError(f"{' and '.join(found)} are ambiguous, as each could be {role}; pick one with {pick}")
        if found:
            self.roles[role] = variables[0]
            self.free = {name: variable for name, variable in self.free.items() if name not in found}

    def ports(self, n: int) -> tuple[int, int]:
        """The numbers of inputs and outputs."""
        m, outputs = (
            int(np.prod(variable.shape, dtype=object)) // max(1, n) for role in "BC" if (variable := self.roles[role])
        )
        return m, outputs

    def _lacks(self, role: str, n: int) -> str:
        def fits(shape: tuple[int, ...]) -> bool:
            return len(shape) == 2 and shape[role == "C"] == n and 0 < shape[role == "B"] < n

        fitting = [name for name, v in self.free.items() if v.kind == "matrix" and fits(v.shape)]
        fitting.sort(key=lambda name: not name.upper().startswith(role))
        what = "input" if role == "B" else "output"
        hint = f", or map one of {', '.join(fitting[:8])} with {how_to_map(role, fitting[0])}" if fitting else ""
        return f"the file has no {what} matrix {role}: supply it with {role}= or --{role}{hint}"
