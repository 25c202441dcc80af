"""The array operations, as statements in C."""

from collections.abc import Sequence
from functools import partial, reduce
from operator import mul
from types import ModuleType
from typing import cast

import numpy as np
import scipy.sparse as sp

from ...errors import TooLargeError
from ...numerics.linalg.mass import MassMatrix
from ...numerics.runtime.checks import Array, Matrix, dense
from ...numerics.tensors.indexing import multiplicities, packed_size, sorted_indices
from ...numerics.tensors.packed import PackedCore
from ...numerics.tensors.sparse_core import SparseCore
from ...numerics.tensors.symmetric import Core
from ...plants.recording.elementary import DERIVATIVES
from ...plants.recording.operations import Map, Operations
from .vectors import Body, Operand, Tables, Vector, literal

_SPARSE = 0.3  # a table with a smaller share of entries is stored by those
_MOST_ENTRIES = 2**22  # of a table, which then takes 100 MB of text

HELPERS = {
    "multiply": """\
/* C = A B, where entry (k, j) of B is B[k * down + j * across]. */
static void multiply(const double *A, const double *B, double *C,
                     int rows, int inner, int columns, int down, int across)
{
    for (int i = 0; i < rows; i++)
        for (int j = 0; j < columns; j++) {
            double sum = 0.0;
            for (int k = 0; k < inner; k++) sum += A[i * inner + k] * B[k * down + j * across];
            C[i * columns + j] = sum;
        }
}""",
    "distance": """\
static double distance(const double *a, const double *b, int size)
{
    double sum = 0.0;
    for (int k = 0; k < size; k++) sum += (a[k] - b[k]) * (a[k] - b[k]);
    return sqrt(sum);
}""",
    "eliminate": """\
/* Gaussian elimination with pivoting. It overwrites A, and b with the solution. */
static void eliminate(double *A, double *b, int n)
{
    for (int k = 0; k < n; k++) {
        int pivot = k;
        for (int i = k + 1; i < n; i++)
            if (fabs(A[i * n + k]) > fabs(A[pivot * n + k])) pivot = i;
        for (int j = k; j <= n; j++) {
            double *first = j < n ? A + k * n + j : b + k, *second = j < n ? A + pivot * n + j : b + pivot;
            const double kept = *first;
            *first = *second;
            *second = kept;
        }
        for (int i = k + 1; i < n; i++) {
            const double factor = A[i * n + k] / A[k * n + k];
            for (int j = k + 1; j < n; j++) A[i * n + j] -= factor * A[k * n + j];
            b[i] -= factor * b[k];
        }
    }
    for (int k = n - 1; k >= 0; k--) {
        for (int j = k + 1; j < n; j++) b[k] -= A[k * n + j] * b[j];
        b[k] /= A[k * n + k];
    }
}""",
}

_DIFFERENCES = """\
for (int j = -1; j < {size}; j++) {{
    for (int i = 0; i < {size}; i++) {moved}[i] = {entry} + (i == j ? {step} : 0.0);
    for (int k = 0; k < {repeats}; k++) {function}({moved}, {held}, {work});
    for (int i = 0; i < {count}; i++) {{
        if (j < 0) {value}[i] = {moved}[i];
        else {jacobian}[i * {size} + j] = ({moved}[i] - {value}[i]) / {step};
    }}
}}"""


class InC(Operations):
    """A `Vector` stands wherever the formulas have an array. `parts` has the text of the functions that they call."""

    def __init__(self, tables: Tables, parts: list[str]) -> None:
        self.body, self.tables, self.parts = Body(tables), tables, parts
        self.functions = ModuleType("libm")
        for name in (*DERIVATIVES, "floor"):
            setattr(self.functions, name, partial(self._mapped, name.replace("arc", "a") + "({})"))

    def argument(self, pointer: str, size: int) -> Array:
        return _array(Vector.in_memory(self.body, size, pointer))

    def assign(self, pointer: str, X: Array, offset: int = 0) -> None:
        target = Vector.in_memory(self.body, len(X), pointer, offset)
        if len(X):
            self.body.loop(self.body.vector(X), lambda i, entry: f"{target.at(i)} = {entry};")

    def step(self, X: Array) -> Array:
        return self._mapped("{} > 0.0 ? 1.0 : 0.0", X)

    def when(self, condition: Array, X: Array) -> Array:
        return self._mapped("{0} == 0.0 ? 0.0 : {0} * {1}", condition, X)

    def erf(self, X: Array) -> Array:
        return self._mapped("erf({})", X)

    def constant(self, value: Array) -> Array:
        return _array(self.body.vector(value))

    def stacked(self, blocks: Sequence[Array], like: Array) -> Array:
        return self.joined([block if len(block) == len(like) else block + np.zeros(len(like)) for block in blocks])

    def joined(self, blocks: Sequence[Array]) -> Array:
        if len(blocks := [block for block in blocks if len(block)]) == 1:
            return blocks[0]
        ends = np.cumsum([len(block) for block in blocks])
        pointer = self.body.buffer(int(ends[-1]))
        for block, end in zip(blocks, ends.tolist(), strict=True):
            self.assign(pointer, block, end - len(block))
        return self.argument(pointer, int(ends[-1]))

    def product(self, matrix: Matrix, X: Array) -> Array:
        """Column by column, so that X is never stored."""
        rows, columns, out = matrix.shape[0], sp.csc_array(matrix), self.body.buffer(matrix.shape[0])
        _require_small(columns.nnz)
        self.assign(out, np.zeros(rows))
        if columns.nnz >= _SPARSE * rows * matrix.shape[1]:
            table = self.tables.name(dense(matrix).T)
            add = f"for (int k = 0; k < {rows}; k++) {out}[k] += {table}[{{0}} * {rows} + k] * {{1}};"
            add = add if rows > 1 else f"{out}[0] += {table}[{{0}}] * {{1}};"
        elif columns.nnz:
            starts, places, table = map(self.tables.name, (columns.indptr, columns.indices, columns.data))
            add = (
                f"for (int k = {starts}[{{0}}]; k < {starts}[{{0}} + 1]; k++) {out}[{places}[k]] += {table}[k] * {{1}};"
            )
        if columns.nnz:
            self.body.loop(self.body.vector(X), add.format, named=True)
        return self.argument(out, rows)

    def column_sums(self, X: Array) -> Array:
        self.assign(out := self.body.buffer(1), np.zeros(1))
        self.body.loop(self.body.vector(X), lambda _, entry: f"{out}[0] += {entry};")
        return self.argument(out, 1)

    def clip(self, X: Array, lower: Array | float, upper: Array | float) -> Array:
        return self._mapped("{0} < {1} ? {1} : {0} > {2} ? {2} : {0}", X, lower, upper)

    def where_below(self, X: Array, bound: Array | float, first: Array | float, second: Array | float) -> Array:
        return self._mapped("fabs({}) < {} ? {} : {}", X, bound, first, second)

    def distances(self, centres: Array, X: Array) -> Array:
        self.tables.helpers.add("distance")
        table, address, size = self.tables.name(centres), self.body.vector(X).address, len(X)
        return _array(
            Vector(self.body, len(centres), lambda at: f"distance({table} + {size} * {at.index}, {address}, {size})")
        )

    def matmul(self, A: Array, B: Array, inner: int, transposed: bool = False) -> Array:
        self.tables.helpers.add("multiply")
        rows, columns = len(A) // inner, len(B) // inner
        first, second, out = self.body.vector(A).address, self.body.vector(B).address, self.body.buffer(rows * columns)
        strides = f"1, {inner}" if transposed else f"{columns}, 1"
        self.body.statements.append(f"multiply({first}, {second}, {out}, {rows}, {inner}, {columns}, {strides});")
        return self.argument(out, rows * columns)

    def solve_square(self, A: Array, B: Array) -> Array:
        self.tables.helpers.add("eliminate")
        self.assign(matrix := self.body.buffer(len(A)), A)
        self.assign(out := self.body.buffer(len(B)), B)
        self.body.statements.append(f"eliminate({matrix}, {out}, {len(B)});")
        return self.argument(out, len(B))

    def differenced(self, function: Map, X: Array, held: Array, step: float, repeats: int = 1) -> tuple[Array, Array]:
        inside, name, size = InC(self.tables, self.parts), f"map{len(self.parts)}", len(X)
        result = _array(
            inside.body.vector(
                function(inside.argument("x", size), inside.argument("held", len(held)), inside)
            ).stored()
        )
        inside.assign("x", result)
        lines, work = inside.body.laid_out()
        self.parts.append(
            function_text(f"static void {name}(double *x, const double *held, double *w)", ["(void)held;", *lines])
        )
        count, entry, address = len(result), self.body.vector(X).at("i"), self.body.vector(held).address
        moved, value, jacobian, scratch = map(self.body.buffer, (max(size, count), count, count * size, work))
        names = {"moved": moved, "value": value, "jacobian": jacobian, "work": scratch, "held": address, "entry": entry}
        sizes = {"size": size, "count": count, "repeats": repeats}
        self.body.statements.append(_DIFFERENCES.format(function=name, step=literal(step), **names, **sizes))
        return self.argument(value, count), self.argument(jacobian, count * size)

    def solve(self, mass: MassMatrix, X: Array) -> Array:
        if mass.E is None and mass.J is None:
            return X
        _require_small(len(X) ** 2)
        return self.product(mass.solve(np.eye(len(X))), X)

    def gradients(self, core: Core, Z: Array) -> Array:
        if isinstance(core, PackedCore):
            _require_small(core.size * packed_size(core.size, core.degree - 1))
            indices = sorted_indices(core.size, core.degree - 1)
            table = core.degree * core.unfolded(indices).T * multiplicities(indices)
            return self.product(table, reduce(mul, (Z[column] for column in indices.T)))
        if isinstance(core, SparseCore):
            _require_small(core.indices.size)
            indices, table = core.derivative()
            return self.product(table, reduce(mul, (Z[column] for column in indices.T)))
        matrices = [self.product(block.transpose(0, 2, 1).reshape(-1, core.size), Z) for block in core.train]
        lefts, right, total = [self.constant(np.ones(1))], self.constant(np.ones(1)), np.zeros(1)
        for matrix in matrices[:-1]:
            lefts.append(self.matmul(lefts[-1], matrix, len(lefts[-1])))
        for block, matrix, left in zip(core.train[::-1], matrices[::-1], lefts[::-1], strict=True):
            total = total + self.product(block.transpose(1, 0, 2).reshape(core.size, -1), self.matmul(left, right, 1))
            right = self.matmul(matrix, right, len(right))
        return total

    def _mapped(self, template: str, *operands: Operand) -> Array:
        return _array(self.body.mapped(template, *operands))


def function_text(signature: str, lines: Sequence[str]) -> str:
    return "\n".join([signature, "{", *(f"    {line}" for line in lines), "}"])


def _array(vector: Vector) -> Array:
    return cast(Array, vector)


def _require_small(entries: int) -> None:
    if entries > _MOST_ENTRIES:
        raise TooLargeError(
            f"the C code would have a table of {entries:,} numbers; use a fitted law, a lower degree or a "
            "compressed backend"
        )
