"""A recorded function between two matrices, as a term: a small plant whole, or a pointwise term of any size."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ...errors import InputError
from ...numerics.runtime.checks import Array, Matrix, dense, is_sparse
from ...numerics.tensors.factored import FactoredMap
from ..recording.differences import differences
from ..recording.expansion import expanded
from ..recording.operations import NUMPY, Operations
from ..recording.recorder import Node, Recorder
from ..recording.tape import Tape
from .polynomial_term import for_products
from .protocol import NoSeries, Term


@dataclass(frozen=True, eq=False)
class RecordedTerm(Term):
    """x -> L φ(P x), for the tape φ of `steps`, `outputs` and `arrays`, which is applied at several points at once.

    The rows of P give its first input at all points, then its second, and so on. The columns of L take its outputs in
    the same way.
    """

    L: Matrix
    P: Matrix
    steps: Array
    outputs: Array
    arrays: Array | None = None

    def __post_init__(self) -> None:
        if (
            not 0 < self.outputs.size <= self.L.shape[1]
            or self.L.shape[1] % self.outputs.size
            or self.P.shape[0] % self.points
        ):
            raise InputError("a recorded function does not match its matrices; the file is damaged")
        self._tape.require_sound(self._inputs, self.points)

    @classmethod
    def of(cls, L: Matrix, P: Matrix, recorder: Recorder, outputs: Sequence[Node]) -> "RecordedTerm":
        tape = recorder.tape(outputs)
        return cls(
            sp.csr_array(L),
            sp.csr_array(P),
            tape.steps,
            tape.outputs[None] * 1.0,
            tape.arrays if len(tape.arrays) else None,
        )

    def __call__(self, X: Array, ops: Operations = NUMPY) -> Array:
        L, P = self._matrices
        return ops.product(L, self._run(self._tape, ops.product(P, X), ops))

    def jacobian(self, x: Array) -> Matrix:
        (L, P), (rows, columns, tape) = self._matrices, self._derivatives
        values = self._run(tape, P @ x[:, None], NUMPY)[:, 0]
        if is_sparse(L):
            return L @ sp.csr_array((values, (rows, columns)), shape=(L.shape[1], P.shape[0])) @ P
        return L[:, rows] * values @ P[columns]

    def jacobians(self, X: Array) -> Array:
        (L, P), (rows, columns, tape) = map(dense, self._matrices), self._derivatives
        return L[:, rows] * self._run(tape, P @ X, NUMPY).T[:, None] @ P[columns]

    def adjoint(self, X: Array, weights: Array) -> Array:
        (L, P), (rows, _, tape) = self._matrices, self._derivatives
        return self._gathering @ (self._run(tape, P @ X, NUMPY) * (L.T @ weights)[rows])

    def taylor(self, degree: int, at: Array) -> list[FactoredMap]:
        by_degree, points = defaultdict(list), self.points
        for output, series in enumerate(expanded(self._tape, (self.P @ at).reshape(-1, points), max(degree, 1))):
            if not np.isfinite(series.values).all():
                self._refuse(output * points + np.flatnonzero(~np.isfinite(series.values).all(axis=0)))
            for index, values in zip(series.indices(), series.values, strict=True):
                by_degree[len(index)].append((output, index, values))
        return [self._homogeneous(*zip(*by_degree[k], strict=True)) for k in range(1, degree + 1) if k in by_degree]

    def projected(self, left: Matrix | None, right: Matrix | None) -> "RecordedTerm":
        if left is None and right is None:
            return self
        L, P = self.L if left is None else left @ self.L, self.P if right is None else self.P @ right
        return replace(self, L=sp.csr_array(L), P=sp.csr_array(P))

    def shifted(self, x: Array, flat: bool) -> "RecordedTerm":
        """At the points, so that no further product with a matrix is needed."""
        recorder = Recorder(self._inputs, points=self.points)
        at = (self.P @ x).reshape(-1, self.points)
        outputs = differences(recorder, self._tape, at)
        gradients = recorder.gradients(outputs) if flat else []
        entries = [d for gradient in gradients for d in gradient.values()]
        at_origin = iter(recorder.replayed(recorder.tape(entries), [0.0] * len(at)))
        for k, gradient in enumerate(gradients):
            linear_part = sum(recorder.inputs[i] * next(at_origin) for i in gradient)
            outputs[k] = recorder.lifted(0.0) if recorder.is_affine(outputs[k], gradient) else outputs[k] - linear_part
        return self.of(self.L, self.P, recorder, outputs)

    @property
    def points(self) -> int:
        return self.L.shape[1] // self.outputs.size

    def restricted(self, points: Array, weights: Array) -> "RecordedTerm":
        outputs, inputs = (
            (np.arange(k)[:, None] * self.points + points).ravel() for k in (self.outputs.size, self._inputs)
        )
        L = sp.csr_array(self.L[:, outputs] @ sp.diags_array(np.tile(weights, self.outputs.size)))
        return replace(
            self, L=L, P=self.P[inputs], arrays=None if self.arrays is None else dense(self.arrays)[:, points]
        )

    def contributions(self, X: Array, weights: Array) -> Array:
        L, P = self._matrices
        return (self._run(self._tape, P @ X, NUMPY) * (L.T @ weights)).reshape(-1, self.points, X.shape[1]).sum(axis=0)

    @property
    def _inputs(self) -> int:
        return self.P.shape[0] // self.points

    @cached_property
    def _tape(self) -> Tape:
        arrays = np.zeros((0, self.points)) if self.arrays is None else dense(self.arrays)
        return Tape(dense(self.steps), np.ravel(dense(self.outputs)), arrays)

    @cached_property
    def _matrices(self) -> list[Matrix]:
        return for_products([sp.csr_array(self.L), sp.csr_array(self.P)])

    @cached_property
    def _derivatives(self) -> tuple[Array, Array, Tape]:
        """The entries of the Jacobian of φ at all points: their rows, their columns, and the tape of their values."""
        recorder = Recorder(self._inputs, points=self.points)
        gradients = recorder.gradients(recorder.replayed(self._tape, recorder.inputs))
        entries = [(k, i, d) for k, gradient in enumerate(gradients) for i, d in gradient.items()]
        outputs, inputs, nodes = zip(*entries or [(0, 0, recorder.lifted(0.0))], strict=True)
        return self._at_points(outputs), self._at_points(inputs), recorder.tape(nodes)

    @cached_property
    def _gathering(self) -> Matrix:
        return self._matrices[1][self._derivatives[1]].T

    def _at_points(self, numbers: Sequence[int] | Array) -> Array:
        """The places of these inputs or outputs at all points."""
        return (np.array(numbers)[:, None] * self.points + np.arange(self.points)).ravel()

    def _run(self, tape: Tape, Y: Array, ops: Operations) -> Array:
        inputs = [Y[start : start + self.points, :] for start in range(0, Y.shape[0], self.points)]
        return ops.stacked(tape(inputs, ops), inputs[0])

    def _homogeneous(
        self, outputs: Sequence[int], indices: Sequence[tuple[int, ...]], values: Sequence[Array]
    ) -> FactoredMap:
        """From coefficients, each of one output and one monomial. Its points are each monomial at each point."""
        monomials, numbers = np.unique(indices, axis=0, return_inverse=True)
        places = self._at_points(outputs), self._at_points(numbers.ravel())
        weights = sp.csr_array((np.ravel(values), places), shape=(self.L.shape[1], len(monomials) * self.points))
        P = sp.csr_array(self.P)
        return FactoredMap.from_factors(
            sp.csr_array(self.L @ weights), [P[self._at_points(column)] for column in monomials.T]
        )

    def _refuse(self, columns: Array) -> None:
        if len(rows := sp.coo_array(sp.csr_array(self.L)[:, columns]).row):
            raise NoSeries(
                f"row {rows.min()} of the plant has a kink, a jump or a pole at the origin, and so no Taylor series; "
                "use plant.about(lh.equilibrium(plant, guess, u), u) for a point where it is smooth, or smooth it, as "
                "np.tanh does for a sign and np.sinc for sin(x) / x. If only a derivative has the kink, as that of "
                "x |x| does, degree 2 works"
            )
