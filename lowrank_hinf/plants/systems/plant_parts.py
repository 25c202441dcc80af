"""From a recorded rate and output to the matrices and the terms of a system."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...errors import InputError
from ...numerics.runtime.checks import Array, Matrix
from ..recording.recorder import Node, Recorder
from .protocol import Term, Terms
from .recorded_term import RecordedTerm

_DENSE_UP_TO = 64  # states


class Parts(NamedTuple):
    A: Matrix
    B: Array
    C: Matrix | None
    D: Array | None
    terms: Terms[Term]


def plant_parts(recorder: Recorder, n: int, m: int, rate: Sequence[Node], output: Sequence[Node] | None) -> Parts:
    """The recorder's first group of inputs is the n states, and its second the m inputs."""
    if len(rate) != n:
        raise InputError(f"the rate must have an entry for each of the {n} states, not {len(rate)}")
    if output is not None and not len(output):
        raise InputError("the output must have at least one entry; leave it out for the whole state")
    f, g = _affine_in_inputs(recorder, n, m, rate, "rate")
    B, G = np.zeros((n, m)), []
    for j, column in enumerate(g):
        B[:, j] = [0.0 if node.inputs else node.value for node in column]
        G += [(j, term) for term in _term(recorder, n, {i: node for i, node in enumerate(column) if node.inputs}, n)]
    A, F = _linear_rows_and_rest(recorder, n, f)
    if output is None:
        return Parts(A, B, None, None, Terms(F, tuple(G)))
    h, through = _affine_in_inputs(recorder, n, m, output, "output")
    if any(node.inputs for column in through for node in column):
        raise InputError("the output has a product of a state and an input; only a constant feedthrough is possible")
    C, H = _linear_rows_and_rest(recorder, n, h)
    return Parts(A, B, C, np.array([[node.value for node in column] for column in through]).T, Terms(F, tuple(G), H))


def _affine_in_inputs(
    recorder: Recorder, n: int, m: int, rows: Sequence[Node], name: str
) -> tuple[list[Node], list[list[Node]]]:
    """The rows without an input, and for each input what multiplies it."""
    inputs = recorder.inputs[n].inputs
    zero = recorder.lifted(0.0)
    gradients = recorder.gradients(rows, inputs)
    for i, (row, gradient) in enumerate(zip(rows, gradients, strict=True)):
        if any(d.inputs & inputs for d in gradient.values()) or recorder.jumps_in([row], inputs):
            raise InputError(
                f"{name}[{i}] is not affine in u; take what u acts through as the input, such as u² or tan u, or make "
                "u a state whose rate is the input. Give a saturation as the limits of the controller"
            )
    free = recorder.replayed(recorder.tape(rows), [*recorder.inputs[:n], *[zero] * m])
    return free, [[gradient.get(n + j, zero) for gradient in gradients] for j in range(m)]


def _linear_rows_and_rest(recorder: Recorder, n: int, rows: Sequence[Node]) -> tuple[Matrix, tuple[Term, ...]]:
    """Rows that are linear go into a matrix, and need no tape."""
    matrix, rest = sp.dok_array((len(rows), n)), {}
    at_origin = recorder.replayed(recorder.tape(rows), [0.0] * n)
    for i, (row, gradient) in enumerate(zip(rows, recorder.gradients(rows), strict=True)):
        if not (at_origin[i].is_number(0) and recorder.is_affine(row, gradient)):
            rest[i] = row
        for j, d in () if i in rest else gradient.items():
            matrix[i, j] = d.value
    return matrix.toarray() if n <= _DENSE_UP_TO else matrix.tocsr(), _term(recorder, n, rest, len(rows))


def _term(recorder: Recorder, n: int, rows: dict[int, Node], count: int) -> tuple[Term, ...]:
    """One with these of `count` rows, or none."""
    if not rows:
        return ()
    return (
        RecordedTerm.of(
            sp.eye_array(count, format="csr")[:, list(rows)], sp.eye_array(n), recorder, list(rows.values())
        ),
    )
