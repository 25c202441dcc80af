"""Right sides in low-rank form: a small core and a factor for each mode.

Each form can be solved for in a basis, compared with another solution, and handed back as the kind that came in.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..runtime.checks import Array
from ..runtime.memory import require
from ..tensors import train as tt
from ..tensors.decompositions import decomposition, is_tensorly
from ..tensors.packed import PackedCore
from ..tensors.symmetric import SymmetricTensor, as_packed, parts
from ..tensors.train_core import TrainCore
from ..tensors.truncation import column_space
from .doubling import solve_train
from .full import SchurSum, along_all_modes

_LARGEST_CORE = 2**22  # a CP right side is answered as Tucker up to this many core entries, and as a train beyond


@dataclass(frozen=True, eq=False)
class LowRank:
    """`core` is a full array, a PackedCore or a train. `kind` is "symmetric", "tucker", "tt" or "cp"."""

    kind: str
    core: Any
    factors: list[Array]

    def solved(self, A: Array, schur: SchurSum, left: Array, basis: Array, tol: float) -> "LowRank":
        """The solution of L_k(A) x = left^⊗k self, with its modes multiplied by `basis`."""
        factors, k = [left @ factor for factor in self.factors], len(self.factors)
        if isinstance(self.core, PackedCore):
            return LowRank(self.kind, schur.solve_packed(self.core, factors[0]), [basis @ schur.basis] * k)
        if isinstance(self.core, np.ndarray):
            require(16 * len(A) ** k, f"a Tucker core of {len(A)}^{k} entries", "give the right side as a tensor train")
            return LowRank("tucker", schur.solve_full(along_all_modes(self.core, factors)), [basis] * k)
        train = [factor @ core for factor, core in zip(factors, self.core, strict=True)]
        if self.kind == "cp" and len(A) ** k <= _LARGEST_CORE:
            return LowRank("tucker", schur.solve_full(tt.to_full(train)), [basis] * k)
        solution = solve_train(A, train, max(1e-15, tol / 100))
        return LowRank("symmetric" if self.kind == "symmetric" else "tt", solution, [basis] * k)

    def distance(self, other: "LowRank") -> float:
        """How much a solution in a smaller basis differs from this one, relatively."""
        if self.kind != other.kind:
            return np.inf
        change = np.linalg.lstsq(self.factors[0], other.factors[0], rcond=None)[0]
        if isinstance(self.core, list):
            moved = tt.with_modes(other.core, change)
            return tt.norm(tt.add([self.core, [-moved[0], *moved[1:]]])) / (tt.norm(self.core) or 1.0)
        if isinstance(self.core, PackedCore):
            mine, theirs = self.core.data, other.core.transformed(change.T).data
        else:
            mine, theirs = self.core, along_all_modes(other.core, [change] * self.core.ndim)
        return float(np.linalg.norm(mine - theirs) / (np.linalg.norm(mine) or 1.0))

    def unwrapped(self, tol: float) -> Any:
        """The user's kind of object, without the ranks that `tol` does not need."""
        if self.kind == "symmetric":
            return SymmetricTensor(
                TrainCore(self.core, tol) if isinstance(self.core, list) else self.core, self.factors[0]
            )
        import tensorly

        if self.kind == "tt":
            train = tt.rounded(self.core, tol / 4)
            require(sum(c.nbytes for c in train) * len(self.factors[0]) / train[0].shape[1], "the solution's train")
            return tensorly.tt_tensor.TTTensor(
                [tensorly.tensor(core) for core in tt.with_modes(train, self.factors[0])]
            )
        core, error = self.core, tol / 4 * np.linalg.norm(self.core) / np.sqrt(self.core.ndim)
        spaces = [column_space(np.moveaxis(core, j, 0).reshape(core.shape[j], -1), error) for j in range(core.ndim)]
        core = along_all_modes(core, [U.conj().T for U in spaces])
        factors = [tensorly.tensor(factor @ U) for factor, U in zip(self.factors, spaces, strict=True)]
        return tensorly.tucker_tensor.TuckerTensor((tensorly.tensor(core), factors))


def as_low_rank(b: object) -> LowRank | None:
    """None if `b` is neither one of our symmetric tensors nor a tensorly decomposition."""
    if isinstance(b, SymmetricTensor):
        core, factor = parts(b)
        if not b.rank:
            core, factor = PackedCore(np.zeros(1), 1, b.degree), np.eye(len(factor), 1)
        return LowRank("symmetric", core.train if isinstance(core, TrainCore) else as_packed(core), [factor] * b.degree)
    return LowRank(*decomposition("b", b)) if is_tensorly(b) else None
