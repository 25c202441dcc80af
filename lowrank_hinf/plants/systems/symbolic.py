"""A system from SymPy expressions: their validation, and their Taylor series or their recording."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp
import sympy
from sympy.core.function import AppliedUndef

from ...errors import InputError
from ...numerics.runtime.checks import MOST_DEGREE, Array, Matrix, integer
from ..recording.recorder import Node, Recorder
from .operating_point import ROUNDED_SUM
from .plant_parts import Parts, plant_parts
from .sympy_recording import NotRecorded, recorded
from .taylor import NotAnalytic, TaylorSeries, Unknown
from .terms import SparseTerm

Entries: TypeAlias = dict[int, list[tuple[int, tuple[int, ...], float]]]  # by degree: (row, index, value)
_ROUNDED_POINT = 1e-10  # of A times the point: what may be left of f at an equilibrium


def taylor_expansion(
    f: object, g: object, h: object, states: object, degree: int, about: object
) -> tuple[tuple[Matrix, Matrix, Matrix], dict[str, dict[int, SparseTerm]], Array]:
    """A, B and C, the terms by their letters, and the point."""
    if integer("degree", degree, 1) > MOST_DEGREE:
        raise InputError(f"degree must be at most {MOST_DEGREE}, not {degree}")
    point = _point(_checked_states(states), about)
    n, expander = len(point), TaylorSeries(point)
    drift, columns, output = _checked_formulas(f, g, h, n)
    of_f, of_h = _expanded(expander, "f", drift, degree), _expanded(expander, "h", output, degree)
    of_g: Entries = defaultdict(list)
    for j in range(columns.cols):
        for q, entries in _expanded(expander, "g", columns[:, j], degree - 1).items():
            of_g[q] += [(row, (*index, j), value) for row, index, value in entries]
    A, x_rest = _matrix(of_f[1], (n, n)), np.array(list(point.values()))
    allowed = _ROUNDED_POINT * (abs(A) @ np.abs(x_rest)) + ROUNDED_SUM * abs(A).sum(axis=1)
    for row, _, value in of_f[0]:
        if abs(value) > allowed[row]:
            raise InputError(
                f"about is not an equilibrium: f[{row}] = {value:.3g} there; solve f = 0 for the point, or add the "
                "constant input that holds it to f"
            )
    terms = {"F": _terms(of_f, 2, (n, n)), "G": _terms(of_g, 1, (n, n)), "H": _terms(of_h, 2, (len(output), n))}
    return (A, _matrix(of_g[0], columns.shape), _matrix(of_h[1], (len(output), n))), terms, x_rest


def recorded_plant(f: object, g: object, h: object, states: object) -> Parts:
    variables = _checked_states(states)
    n, (drift, columns, output) = len(variables), _checked_formulas(f, g, variables if h is None else h, len(variables))
    recorder = Recorder(n, columns.cols)
    known, inputs = dict(zip(variables, recorder.inputs, strict=False)), recorder.inputs[n:]

    def rows(name: str, vector: sympy.Matrix) -> list[Node]:
        found = []
        for row, expression in enumerate(vector):
            with _naming(name, row):
                found.append(recorded(expression, known, recorder))
        return found

    rate = rows("f", drift)
    for j, u in enumerate(inputs):
        rate = [total + entry * u for total, entry in zip(rate, rows("g", columns[:, j]), strict=True)]
    return plant_parts(recorder, n, len(inputs), rate, None if h is None else rows("h", output))


def _checked_formulas(f: object, g: object, h: object, n: int) -> tuple[sympy.Matrix, sympy.Matrix, sympy.Matrix]:
    drift, columns, output = (_matrix_of(name, value) for name, value in (("f", f), ("g", g), ("h", h)))
    columns = columns.T if columns.shape == (1, n) else columns
    if len(drift) != n or min(drift.shape) != 1 or columns.rows != n or min(output.shape) != 1:
        raise InputError(
            f"f must have one entry and g one row for each of the {n} states, and h must be a vector; their shapes "
            f"are {drift.shape}, {columns.shape} and {output.shape}"
        )
    return drift, columns, output


@contextmanager
def _naming(name: str, row: int) -> Iterator[None]:
    try:
        yield
    except Unknown as unknown:
        what = "free symbols" if isinstance(unknown.args[0], sympy.Symbol) else "undefined function"
        raise InputError(
            f"{name}[{row}] has the {what} {unknown.args[0]}, not among the states; substitute numbers for "
            "parameters, and put what multiplies an input into g"
        ) from None
    except NotRecorded as failure:
        raise InputError(
            f"{name}[{row}] holds {failure.args[0]}, which cannot be recorded; write it in real, elementary functions, "
            "or expand it with PolynomialSystem.from_sympy"
        ) from None


def _checked_states(states: object) -> list[sympy.Expr]:
    listed = list(states) if isinstance(states, Iterable | sympy.MatrixBase) else [states]
    kinds = sympy.Symbol | AppliedUndef | sympy.Derivative
    if not listed or not all(isinstance(state, kinds) for state in listed) or len(set(listed)) < len(listed):
        raise InputError(f"states must be a list of distinct SymPy symbols, or functions of time, not {listed}")
    return listed


def _point(states: list[sympy.Expr], about: object) -> dict[sympy.Expr, float]:
    if isinstance(about, Mapping):
        if unknown := set(about) - set(states):
            raise InputError(f"about names {sorted(map(str, unknown))}, which are not states")
        about = [about.get(state, 0) for state in states]
    values = [sympy.S.Zero] * len(states) if about is None else list(_matrix_of("about", about))
    if len(values) != len(states) or not all(value.is_number and value.is_real for value in values):
        raise InputError(f"about must give a real number for each of the {len(states)} states, not {about}")
    return dict(zip(states, map(float, values), strict=True))


def _matrix_of(name: str, value: object) -> sympy.Matrix:
    try:
        iterable = isinstance(value, list | tuple | np.ndarray | sympy.MatrixBase | sympy.NDimArray)
        return sympy.Matrix(value if iterable else [value])
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a SymPy matrix or a list of expressions ({error})") from None


def _expanded(expander: TaylorSeries, name: str, vector: sympy.Matrix, degree: int) -> Entries:
    entries: Entries = defaultdict(list)
    for row, expression in enumerate(vector):
        try:
            with _naming(name, row):
                series = expander.series(expression, degree)
        except NotAnalytic:
            series = None
        if series is None or not np.isfinite(series.values).all():
            raise InputError(
                f"{name}[{row}] has no real Taylor expansion at this point: it is singular, not smooth or complex; "
                "simplify it, or expand about another point"
            )
        for index, value in zip(series.indices(), series.values.tolist(), strict=True):
            entries[len(index)].append((row, index, value))
    return entries


def _matrix(entries: list[tuple[int, tuple[int, ...], float]], shape: tuple[int, int]) -> Matrix:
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
