"""Which variable of a file plays which role in a system. Where that is not certain, the error says how to decide it."""

import math
import re
from collections.abc import Callable, Mapping
from typing import TypeAlias

import scipy.sparse as sp

from ..errors import InputError
from .variables import Variable, as_matrix, entries_of, how_to_map, is_placeholder, same_matrix

Names: TypeAlias = Mapping[str, str | None]
Suppliers: TypeAlias = Mapping[str, Callable[[int], Variable]]  # the user's own B or C, given the number of states
Fits: TypeAlias = Callable[[tuple[int, ...]], bool]
TERM = re.compile(r"[FH](?:[2-9]|[1-9]\d)|G[1-9]\d?")
COST_ROLES = ("Q", "R", "N")
_ROLES = ("A", "B", "C", "D", "E", "J", "K", "CONSTANT", "X_REST", *COST_ROLES)
_CELLS = {"f": ("A", "F", 1), "g": ("B", "G", 0), "h": ("C", "H", 1)}  # first entry, the others, degree of the first
_LISTED = 30  # variables in a message


class Naming:
    """`free` holds the variables that no role has taken, and `used` the role of each other one.

    A role that maps to None is switched off. The mass matrix has the role E, also in a model of second order.
    """

    def __init__(self, free: dict[str, Variable], names: Names, supplied: Suppliers) -> None:
        self.listing = (
            ", ".join(f"{name} ({v.describe()})" for name, v in list(free.items())[:_LISTED]) or "no variables"
        )
        self.free = {name: v for name, v in free.items() if names.get(name, name) is not None}
        self.dismissed = {name: v for name, v in free.items() if name not in self.free}
        self._unwanted = set(self.dismissed)
        self.roles: dict[str, Variable | None] = {}
        self.doubts: list[str] = []
        self.used: dict[str, str] = {}
        for key, name in names.items():
            role = "E" if key.upper() == "M" else key.upper()
            known = role in _ROLES or TERM.fullmatch(role)
            if name is None and (known or key in free):
                self.roles |= {role: None} if known and (key not in free or key == role) else {}
            elif not known:
                raise InputError(
                    f"names has the key {key!r}; roles are A, B, C, D, E, J, F2, F3, ..., G1, ..., H2, ..., M and K, "
                    "constant and x_rest, and for a regulator Q, R and N"
                )
            elif name not in free:
                raise InputError(f"names maps {key} to {name!r}, which is not there; the file holds {self.listing}")
            else:
                self.assign(role, str(name), as_matrix(str(name), free[str(name)]))
        self._drop_sizes_from_names()
        self.supplied = supplied
        self.roles |= dict.fromkeys(supplied)
        self.dismissed |= {name: self.free.pop(name) for name in list(self.free) if name.upper() in supplied}

    def _drop_sizes_from_names(self) -> None:
        """Where the only A is named A25, B25 is B, and so on. The same holds for the K of a structure."""
        if any(role in self.roles or role in self.free for role in "AK"):
            return
        sizes = {name[1:] for name in self.free if re.fullmatch(r"[AK]\d+", name)}
        if len(sizes) != 1:
            return
        (size,) = sizes
        for name in list(self.free):
            plain = name.removesuffix(size)
            is_matrix = re.fullmatch("[ABCDEJKM]", plain) or TERM.fullmatch(plain)
            if is_matrix and plain not in self.free and plain not in self.roles:
                self.free[plain] = self.free.pop(name)

    def assign(self, role: str, name: str, variable: Variable) -> None:
        self.roles[role] = variable
        self.consume(name, role)

    def consume(self, name: str, role: str) -> None:
        self.free.pop(name, None)
        self.dismissed.pop(name, None)
        self.used[name] = role if self.used.get(name, role) == role else f"{self.used[name]}, {role}"

    def take_cells(self) -> None:
        """The cell arrays f = {A, F2, ...}, g = {B, G1, ...} and h = {C, H2, ...}; with f, g and h may be matrices."""
        cells = {name.lower(): name for name, v in self.free.items() if v.kind == "cell" and name.lower() in _CELLS}
        for letter, (first, family, offset) in _CELLS.items():
            plain = (
                "f" in cells and letter in self.free and first not in self.free and self.free[letter].kind == "matrix"
            )
            if letter not in cells and not plain:
                continue
            name = cells.get(letter, letter)
            variable = self.dismissed[name] = self.free.pop(name)
            for position, entry in enumerate(variable.load() if letter in cells else [variable]):
                role, label = f"{family}{position + offset}" if position else first, f"{letter}{{{position + 1}}}"
                if role in self.roles or (position and is_placeholder(as_matrix(label, entry))):
                    continue
                self.assign(role, name, as_matrix(label, entry))
                if role in self.free:
                    if not same_matrix(self.free[role], entry):
                        raise InputError(
                            f"{role} and {label} differ; use the first with {how_to_map(role, role)}, or remove one"
                        )
                    self.consume(role, role)

    @property
    def is_second_order(self) -> bool:
        """Whether K is named, or M and K are there and A is not."""
        square = {name.upper() for name, v in self.free.items() if v.kind == "matrix" and _is_square(v.shape)}
        has_A = "A" in self.roles or "A" in self.free or ("a" in self.free and max(self.free["a"].shape, default=1) > 1)
        return not has_A and (bool(self.roles.get("K")) or ("K" in square and ("M" in square or "E" in self.roles)))

    def take_first_order(self) -> int:
        smallest = 2 if "A" in self.free else 1  # a scalar a beside A is some other quantity
        self.take("A", ["A"], lambda shape: _is_square(shape) and shape[0] >= smallest)
        if (A := self.roles.get("A")) is None:
            raise InputError(
                f"the file has no matrix A, no cell array f, and no M and K; it holds {self.listing}. Use "
                f"{how_to_map('A', 'NAME')}, or for a structure map M, D and K"
            )
        n = A.shape[0] if A.shape else 1
        self._take_ports(n, (n,))
        self.take("E", ["E", "M"], lambda shape: shape == (n, n))
        self.take("D", ["D"], lambda shape: shape == self.ports(n)[::-1])
        constraint = self.free.get("J")
        if (
            constraint
            and constraint.kind == "matrix"
            and len(constraint.shape) == 2
            and 0 < min(constraint.shape) < n == max(constraint.shape)
        ):
            self.take("J", ["J"], lambda shape: shape == constraint.shape)
        return n

    def take_second_order(self) -> int:
        """Returns the number of positions. Beside M and K, and without D, an E is the damping, as in Oberwolfach's."""
        self.take("K", ["K"], _is_square)
        self.take("E", ["M"], _is_square)
        if (K := self.roles["K"]) is None or self.roles.get("E") is None:
            raise InputError(f"a model of second order needs M and K; the file holds {self.listing}")
        size = K.shape[0] if K.shape else 1
        for spelling in "DE":
            self.take("D", [spelling], lambda shape: shape == (size, size))
        self._refuse_textbook_damping(size)
        self._take_ports(size, (size, 2 * size))
        return size

    def _refuse_textbook_damping(self, size: int) -> None:
        """In M q'' + C q' + K q, C is the damping, and in our own naming it is the output."""
        D = self.roles.get("D")
        if "D" in self.roles and (D is None or D.shape == (size, size)):
            return
        candidates = self.free | {name: v for name, v in self.dismissed.items() if name not in self._unwanted}
        for name in (name for name in "Cc" if name in candidates and candidates[name].shape in ((size, size), ())):
            variable = candidates[name]
            doubt = (
                f"{name} ({variable.describe()}) is ambiguous beside M and K: as the damping, use "
                f"{how_to_map('D', name)} and supply the output with C= or --C; as the output of an undamped "
                f"structure, use {how_to_map('C', name)}"
            )
            if name not in self.free or (entries_of(variable) - sp.eye_array(size)).count_nonzero():
                raise InputError(doubt)
            self.doubts.append(f"{doubt}. As it is the identity, it was taken for the output")

    def _take_ports(self, n: int, widths: tuple[int, ...]) -> None:
        self.roles |= {role: supplier(n if role == "B" else widths[-1]) for role, supplier in self.supplied.items()}
        self.take("B", ["B"], lambda shape: shape[:1] == (n,) or shape == (1, n))
        self.take("C", ["C"], lambda shape: any(shape[-1:] == (w,) or shape == (w, 1) for w in widths))
        if missing := [role for role in "BC" if self.roles.get(role) is None]:
            raise InputError("; and ".join(self._lacks(role, n) for role in missing))
        if "Ts" in self.free and self.free["Ts"].kind == "matrix" and entries_of(self.free["Ts"]).count_nonzero():
            raise InputError(
                f"Ts is not zero, and discrete time is not supported; ignore Ts with {how_to_map('Ts', None)}"
            )

    def take_terms(self, n: int, letters: str = "FGH") -> None:
        # A scalar such as an H2 norm is no term.
        scalars = [
            name for name, v in self.free.items() if n > 1 and v.kind == "matrix" and max(v.shape, default=1) <= 1
        ]
        self.dismissed |= {name: self.free.pop(name) for name in scalars}
        for role in sorted(
            {name.upper() for name in self.free if TERM.fullmatch(name.upper()) and name[0].upper() in letters}
        ):
            rows = self.ports(n)[1] if role[0] == "H" else n
            self.take(role, [role], lambda shape, rows=rows: len(shape) > 1 and shape[0] == rows and shape[-1] > 1)  # type: ignore[misc]

    def take(self, role: str, spellings: list[str], fits: Fits) -> None:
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
        for name in found:
            self.assign(role, name, variables[0])

    def ports(self, n: int) -> tuple[int, int]:
        """The numbers of inputs and outputs."""
        m, outputs = (math.prod(variable.shape) // max(1, n) for role in "BC" if (variable := self.roles[role]))
        return m, outputs

    def _lacks(self, role: str, n: int) -> str:
        def fits(shape: tuple[int, ...]) -> bool:
            return len(shape) == 2 and shape[role == "C"] == n and 0 < shape[role == "B"] < n

        fitting = [name for name, v in self.free.items() if v.kind == "matrix" and fits(v.shape)]
        fitting.sort(key=lambda name: not name.upper().startswith(role))
        what, whole = ("input", "") if role == "B" else ("output", ', which take "identity" for the whole state')
        hint = f", or map one of {', '.join(fitting[:8])} with {how_to_map(role, fitting[0])}" if fitting else ""
        return f"the file has no {what} matrix {role}: supply it with {role}= or --{role}{whole}{hint}"


def checked_names(names: object) -> Names:
    if names is not None and not (
        isinstance(names, Mapping)
        and all(isinstance(key, str) and isinstance(v, str | None) for key, v in names.items())
    ):
        raise InputError(f'names must map roles to variables, as in {{"F2": "H"}}, not be {names!r}')
    return names or {}


def _is_square(shape: tuple[int, ...]) -> bool:
    return len(shape) == 2 and shape[0] == shape[1]
