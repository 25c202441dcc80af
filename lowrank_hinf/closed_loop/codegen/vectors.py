"""Vectors whose entries are expressions in C, and the statements of a function that computes them.

Arithmetic entry by entry is put off until a loop needs it, so a long chain of it takes no memory.
"""

import re
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from ...numerics.runtime.checks import Array

_BUFFER = re.compile(r"@(\d+)@")
_FLOAT_RANGE = 2.0**126  # and its inverse: of normal floats. A power of two, so that dividing by it is exact.


class Tables:
    """The constants of a program, each under its name, and the `helpers` that it calls."""

    def __init__(self) -> None:
        self.arrays: dict[bytes, tuple[str, Array]] = {}
        self.helpers: set[str] = set()

    def name(self, values: Array) -> str:
        values = np.ravel(values).astype(
            (np.int16 if values.max() < 2**15 else np.int32) if values.dtype.kind in "iu" else float
        )
        return self.arrays.setdefault(values.dtype.char.encode() + values.tobytes(), (f"c{len(self.arrays)}", values))[
            0
        ]


class Body:
    """The statements of one function. Buffers share the array w wherever they are not alive at the same time."""

    def __init__(self, tables: Tables) -> None:
        self.tables, self.statements, self._sizes = tables, list[str](), list[int]()

    def buffer(self, size: int) -> str:
        """A pointer to it."""
        self._sizes.append(size)
        return f"@{len(self._sizes) - 1}@"

    def vector(self, value: "Operand") -> "Vector":
        if isinstance(value, Vector):
            return value
        values = np.asarray(value, float).ravel()
        if (values == values[0]).all():
            return Vector(self, len(values), lambda scope: literal(values[0]))
        return Vector(self, len(values), lambda scope: f"{self.tables.name(values)}[{scope.index}]")

    def mapped(self, template: str, *operands: "Operand") -> "Vector":
        """Entry by entry. A single number stands for any length."""
        vectors = list(map(self.vector, operands))
        found = Vector(
            self, max(each.size for each in vectors), lambda scope: template.format(*map(scope.entry, vectors))
        )
        return found.stored() if found.size == 1 else found

    def loop(self, vector: "Vector", statement: Callable[[str, str], str], named: bool = False) -> None:
        """For each of its entries, a statement of the index and the entry, which is any expression unless `named`."""
        scope = Scope("i" if vector.size > 1 else "0")
        last = statement(scope.index, scope.entry(vector, named))
        head = f"for (int i = 0; i < {vector.size}; i++) " * (vector.size > 1)
        inner = "\n    ".join([*scope.lines, last])
        self.statements.append(f"{head}{{\n    {inner}\n}}" if scope.lines else head + last)

    def laid_out(self) -> tuple[list[str], int]:
        """The lines, and the length of w."""
        uses = [(int(k), place) for place, text in enumerate(self.statements) for k in _BUFFER.findall(text)]
        firsts, lasts, starts, alive = dict(reversed(uses)), dict(uses), dict[int, int](), list[int]()
        for k in sorted(firsts, key=firsts.__getitem__):
            alive, starts[k] = sorted((j for j in alive if lasts[j] >= firsts[k]), key=starts.__getitem__), 0
            for j in alive:
                if starts[j] < starts[k] + self._sizes[k]:
                    starts[k] = max(starts[k], starts[j] + self._sizes[j])
            alive.append(k)
        text = re.sub(r"@(\d+)@\[(\d+)\]", lambda m: f"w[{starts[int(m[1])] + int(m[2])}]", "\n".join(self.statements))
        text = re.sub(r"@(\d+)@\[", lambda m: f"w[{starts[int(m[1])]} + ", text)
        text = _BUFFER.sub(lambda m: f"w + {starts[int(m[1])]}", text)
        return text.splitlines(), max((starts[k] + self._sizes[k] for k in starts), default=0)


class Scope:
    """The inside of one loop, where each entry is computed once."""

    def __init__(self, index: str) -> None:
        self.index, self.lines, self._names = index, list[str](), dict[int, str]()

    def entry(self, vector: "Vector", named: bool = True) -> str:
        if vector.pointer is not None:
            return vector.at(self.index if vector.size > 1 else "0")
        if id(vector) not in self._names:
            text = vector.expression(self)
            if not named or " " not in text:
                return text
            self._names[id(vector)] = name = f"t{len(self.lines)}"
            self.lines.append(f"const double {name} = {text};")
        return self._names[id(vector)]


class Vector:
    """It stands for one column of an array. Once it is `stored`, it lies at `offset` from a `pointer`."""

    __array_ufunc__ = None

    def __init__(self, body: Body, size: int, expression: Callable[[Scope], str]) -> None:
        self.body, self.size, self.expression, self.shape = body, size, expression, (size, 1)
        self.pointer: str | None = None
        self.offset = 0

    @classmethod
    def in_memory(cls, body: Body, size: int, pointer: str, offset: int = 0) -> "Vector":
        found = cls(body, size, lambda scope: scope.entry(found))
        found.pointer, found.offset = pointer, offset
        return found

    def stored(self) -> "Vector":
        if self.pointer is None:
            pointer = self.body.buffer(self.size)
            self.body.loop(self, lambda i, entry: f"{pointer}[{i}] = {entry};")
            self.pointer = pointer
        return self

    @property
    def address(self) -> str:
        return f"{self.stored().pointer}" + f" + {self.offset}" * bool(self.offset)

    def at(self, index: str) -> str:
        place = str(self.offset + int(index)) if index.isdigit() else f"{self.offset} + " * bool(self.offset) + index
        return f"{self.stored().pointer}[{place}]"

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, rows: "Rows | tuple[Rows, slice]") -> "Vector":
        picked = np.atleast_1d(np.arange(self.size)[rows[0] if isinstance(rows, tuple) else rows])
        if len(picked) == self.size and (np.diff(picked) == 1).all():
            return self
        pointer = self.stored().pointer if len(picked) else "0"
        if (np.diff(picked) == 1).all():
            return Vector.in_memory(self.body, len(picked), str(pointer), self.offset + int(picked[:1].sum()))
        return Vector(self.body, len(picked), lambda scope: self.at(f"{self.body.tables.name(picked)}[{scope.index}]"))

    def __add__(self, other: "Operand") -> "Vector":
        return self.body.mapped("{} + {}", self, other)

    def __sub__(self, other: "Operand") -> "Vector":
        return self.body.mapped("{} - {}", self, other)

    def __rsub__(self, other: "Operand") -> "Vector":
        return self.body.mapped("{} - {}", other, self)

    def __mul__(self, other: "Operand") -> "Vector":
        return self.body.mapped("{} * {}", self, other)

    def __truediv__(self, other: "Operand") -> "Vector":
        return self.body.mapped("{} / {}", self, other)

    def __rtruediv__(self, other: "Operand") -> "Vector":
        return self.body.mapped("{} / {}", other, self)

    def __pow__(self, exponent: "Operand") -> "Vector":
        return self.body.mapped("pow({}, {})", self, exponent)

    def __neg__(self) -> "Vector":
        return self * -1.0

    __radd__, __rmul__ = __add__, __mul__


Operand: TypeAlias = Vector | Array | float
Rows: TypeAlias = int | slice | Array | Sequence[int]


def literal(value: float) -> str:
    """Each number in it fits a float, since some compilers have no wider type. One that does not becomes a product."""
    if not np.isfinite(value):
        return "NAN" if np.isnan(value) else "INFINITY" if value > 0 else "(-INFINITY)"
    if value and not 1 / _FLOAT_RANGE <= abs(value) <= _FLOAT_RANGE:
        factor = _FLOAT_RANGE if abs(value) > 1 else 1 / _FLOAT_RANGE
        return f"({literal(value / factor)} * {factor!r})"
    return f"({float(value)!r})" if np.signbit(value) else repr(float(value))
