"""Taylor expansion of SymPy expressions into sparse terms."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from ..runtime.checks import integer
from ..runtime.extras import import_extra
from .terms import SparseTerm

Entries = dict[int, list[tuple[int, tuple[int, ...], float]]]  # by degree: (row, index, value)


def taylor_expansion(f: Any, g: Any, h: Any, states: Any, degree: int, about: Any) -> dict[str, Any]:
    """The arguments of `PolynomialSystem`."""
    sympy = import_extra("sympy", "sympy")
    degree = integer("degree", degree, 1)
    states = list(states) if np.iterable(states) or isinstance(states, sympy.MatrixBase) else [states]
    if not states or not all(isinstance(s, sympy.Symbol) for s in states) or len(set(states)) < len(states):
        raise InputError(f"states must be a list of distinct SymPy symbols, not {states}")
    n, expander = len(states), _Expander(sympy, states, about)
    f, g, h = (expander.matrix(name, value) for name, value in (("f", f), ("g", g), ("h", h)))
    g = g.T if g.shape == (1, n) else g
    if len(f) != n or min(f.shape) != 1 or g.rows != n or min(h.shape) != 1:
        raise InputError(
            f"f must have one entry and g one row for each of the {n} states, and h must be a vector; their shapes "
            f"are {f.shape}, {g.shape} and {h.shape}"
        )
    drift, output = expander.expand("f", f, degree), expander.expand("h", h, degree)
    inputs: Entries = defaultdict(list)
    for j in range(g.cols):
        for q, entries in expander.expand("g", g[:, j], degree - 1).items():
            inputs[q] += [(row, (*index, j), value) for row, index, value in entries]
    A = _matrix(drift[1], (n, n))
    scales = abs(A) @ np.abs(np.array(list(expander.point.values()), float))  # rounding `about` moves f this much
    for row, _, value in drift[0]:
        if abs(value) > 1e-10 * scales[row] + 1e-14 * abs(A).max():
            raise InputError(
                f"about is not an equilibrium: f[{row}] = {value:.3g} there; solve f = 0 for the point, or add the "
                "constant input that holds it to f"
            )
    return {
        "A": A,
        "B": _matrix(inputs[0], (n, g.cols)),
        "C": _matrix(output[1], (len(h), n)),
        "F": _terms(drift, 2, (n, n)),
        "G": _terms(inputs, 1, (n, n)),
        "H": _terms(output, 2, (len(h), n)),
    }


class _Expander:
    def __init__(self, sympy: Any, states: list[Any], about: Any) -> None:
        self.sympy, self.number = sympy, {state: i for i, state in enumerate(states)}
        if isinstance(about, Mapping):
            if unknown := set(about) - set(states):
                raise InputError(f"about names {sorted(map(str, unknown))}, which are not states")
            about = [about.get(state, 0) for state in states]
        values = [0] * len(states) if about is None else list(self.matrix("about", about))
        if len(values) != len(states) or not all(sympy.sympify(value).is_real for value in values):
            raise InputError(f"about must give a real number for each of the {len(states)} states, not {about}")
        self.point = dict(zip(states, map(sympy.sympify, values), strict=True))
        # Real symbols let SymPy differentiate functions such as Abs away from their kinks.
        self.real = {state: sympy.Dummy(real=True) for state in states}

    def matrix(self, name: str, value: Any) -> Any:
        sympy = self.sympy
        try:
            iterable = isinstance(value, list | tuple | np.ndarray | sympy.MatrixBase | sympy.NDimArray)
            matrix = sympy.Matrix(value if iterable else [value])
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} must be a SymPy matrix or a list of expressions ({error})") from None
        if free := matrix.free_symbols - set(self.number):
            names = ", ".join(sorted(map(str, free)))
            raise InputError(f"{name} has the free symbols {names}, which are not states; substitute numbers for them")
        return matrix

    def expand(self, name: str, vector: Any, degree: int) -> Entries:
        entries: Entries = defaultdict(list)
        for row, expression in enumerate(vector):
            used = sorted(expression.free_symbols, key=self.number.__getitem__)
            variables = [(self.number[state], self.real[state]) for state in used]
            point = {self.real[state]: self.point[state] for state in used}
            for index, derivative in self._derivatives(expression.xreplace(self.real), variables, (), degree):
                if value := self._evaluate(f"{name}[{row}]", derivative, point):
                    entries[len(index)].append((row, index, value))
        return entries

    def _derivatives(
        self, expression: Any, variables: list[tuple[int, Any]], index: tuple[int, ...], degree: int
    ) -> Iterator[tuple[tuple[int, ...], Any]]:
        """Each sorted index with its derivative over the factorials. Only variables that occur are followed."""
        yield index, expression
        for position, (i, variable) in enumerate(variables if len(index) < degree else []):
            if expression.has(variable):
                derivative = expression.diff(variable) / (index.count(i) + 1)
                yield from self._derivatives(derivative, variables[position:], (*index, i), degree)

    def _evaluate(self, name: str, expression: Any, point: dict[Any, Any]) -> float:
        sympy = self.sympy
        try:
            kinks = [step.args[0] for step in expression.atoms(sympy.sign, sympy.Heaviside)]
            kinks += [condition.lhs - condition.rhs for condition in expression.atoms(sympy.Rel)]
            if any(kink.xreplace(point) == 0 for kink in kinks):
                raise TypeError("at a kink")
            value = complex(expression.xreplace(point).evalf())
        except (TypeError, ValueError):
            value = complex("nan")
        if not np.isfinite(value) or value.imag:
            raise InputError(
                f"{name} has no real Taylor expansion at this point: it is singular, not smooth, complex or holds an "
                "undefined function; simplify it, or expand about another point"
            )
        return value.real


def _matrix(entries: list[tuple[int, tuple[int, ...], float]], shape: tuple[int, int]) -> Any:
    matrix = sp.dok_array(shape)
    for row, (column,), value in entries:
        matrix[row, column] = value
    return matrix.tocsr()


def _terms(entries: Entries, lowest: int, shape: tuple[int, int]) -> dict[int, SparseTerm]:
    return {
        degree: SparseTerm([e[0] for e in found], [e[1] for e in found], [e[2] for e in found], shape)
        for degree, found in entries.items()
        if degree >= lowest and found
    }
