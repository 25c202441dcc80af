"""A function of a few numbers as a list of steps. It is plain data, so opening a file with one runs no code."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from ...errors import InputError
from ...numerics.runtime.checks import Array
from .elementary import BINARY, LEAVES, PRIMITIVES
from .operations import NUMPY, Operations

V = TypeVar("V")
MOST_STEPS = 300_000  # one run then takes about a second


@dataclass(frozen=True, eq=False)
class Tape:
    """Row k of `steps` gives value k: the number of a primitive, and those of one or two earlier values.

    A leaf has instead the number of an input, a constant, or the number of a row of `arrays`, which are constants with
    an entry for each point that the function is applied at. `outputs` are numbers of values.
    """

    steps: Array
    outputs: Array
    arrays: Array

    def require_sound(self, inputs: int, points: int) -> None:
        """For one from a file."""
        steps, outputs = self.steps, self.outputs
        if steps.ndim != 2 or steps.shape[1] != 3 or len(steps) > MOST_STEPS:
            raise InputError(f"a recorded function has a table of shape {steps.shape}; the file is damaged")
        codes, earlier = steps[:, 0], np.arange(len(steps))
        first = np.select(
            [codes == PRIMITIVES.index("input"), codes == PRIMITIVES.index("array")],
            [inputs, len(self.arrays)],
            earlier,
        )
        named, binary = codes != PRIMITIVES.index("number"), np.isin(codes, [PRIMITIVES.index(name) for name in BINARY])
        ranges = (
            (codes, len(PRIMITIVES)),
            (steps[named, 1], first[named]),
            (steps[binary, 2], earlier[binary]),
            (outputs, len(steps)),
        )
        in_range = all(((numbers >= 0) & (numbers < limit) & (numbers % 1 == 0)).all() for numbers, limit in ranges)
        if not (in_range and len(outputs) and self.arrays.shape[1] == points):
            raise InputError("a recorded function has a step that is unknown or out of order; the file is damaged")

    def __call__(self, inputs: Sequence[Array], ops: Operations = NUMPY) -> list[Array]:
        """Each input has a row for each point. An output that is constant may be of a smaller shape."""
        with np.errstate(all="ignore"):
            return self.run(inputs, ops.constant, ops.primitive)

    def run(
        self, inputs: Sequence[V], constant: Callable[[Array], V], primitive: Callable[[str], Callable[..., V]]
    ) -> list[V]:
        """On values of any type, given how a constant becomes one, and the function of each primitive."""
        program, names, outputs = self._program
        functions, values = {name: primitive(name) for name in names}, list[V]()
        for name, first, second in program:
            if name in LEAVES:
                values.append(inputs[first] if name == "input" else constant(self._constants[first]))
            elif second < 0:
                values.append(functions[name](values[first]))
            else:
                values.append(functions[name](values[first], values[second]))
        return [values[k] for k in outputs]

    @cached_property
    def _constants(self) -> list[Array]:
        """The arrays as columns, and then the numbers."""
        return [*self.arrays[:, :, None], *self.steps[self.steps[:, 0] == PRIMITIVES.index("number"), 1]]

    @cached_property
    def _program(self) -> tuple[list[tuple[str, int, int]], set[str], list[int]]:
        program, numbers = [], iter(range(len(self.arrays), len(self._constants)))
        for code, first, second in self.steps.tolist():
            name = PRIMITIVES[int(code)]
            program.append(
                (name, next(numbers) if name == "number" else int(first), int(second) if name in BINARY else -1)
            )
        return program, {step[0] for step in program} - set(LEAVES), self.outputs.astype(int).tolist()
