"""What a controller with a memory does at each sample."""

from typing import Protocol

from ...numerics.runtime.checks import Array
from ...plants.recording.operations import NUMPY, Operations


class Recurrence(Protocol):
    """Signals are columns in the user's units. It takes so many `sensors` and `references`."""

    @property
    def initial(self) -> Array:
        """The memory before the first sample."""

    @property
    def sensors(self) -> int: ...

    @property
    def references(self) -> int: ...

    def step(self, memory: Array, y: Array, reference: Array, ops: Operations = NUMPY) -> tuple[Array, Array, Array]:
        """The next memory, the input, and the coordinates of the estimate that the input was computed from."""
