"""The symmetric tensor that users see: a core that is packed, sparse or a train, and one factor for all modes."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError
from ..runtime.checks import Array, Values, integer, real_array, state_batch
from ..runtime.memory import require
from .decompositions import is_tensorly, with_one_factor
from .indexing import packed_size
from .packed import PackedCore
from .sparse_core import SparseCore
from .train import with_modes
from .train_core import TrainCore

if TYPE_CHECKING:
    from tensorly.cp_tensor import CPTensor
    from tensorly.tt_tensor import TTTensor
    from tensorly.tucker_tensor import TuckerTensor

Core = PackedCore | TrainCore | SparseCore


class SymmetricTensor:
    """A symmetric tensor w with ``wᵀ x^⊗k = core(factorᵀ x)``. Energies have them, and `from_…` builds one.

    Calling it with a state, or a batch of states, gives ``wᵀ x^⊗k``.

    Attributes
    ----------
    degree, shape : of the full tensor
    rank, train_ranks, nbytes : of the form that it is stored in
    """

    def __init__(self, core: Core, factor: Array) -> None:
        self._core, self._factor = core, factor

    @classmethod
    def from_dense(cls, array: ArrayLike, degree: int | None = None) -> "SymmetricTensor":
        """The symmetric part of a full tensor.

        Parameters
        ----------
        array : an array with equal axes, or a flat vector in `numpy.kron` order
        degree : int
            Only a flat vector needs it.

        Returns
        -------
        SymmetricTensor
        """
        array = real_array("array", array, copy=False)
        if degree is not None:
            n = round(array.size ** (1 / integer("degree", degree, 1)))
            if n**degree != array.size:
                raise InputError(f"array has {array.size} entries, which is no integer to the power {degree}")
            array = array.reshape((n,) * degree)
        if array.ndim < 2 or len(set(array.shape)) != 1 or array.size == 0:
            raise InputError(f"array must have two or more axes of equal length, not shape {array.shape}")
        return cls(PackedCore.from_dense(array), np.eye(array.shape[0]))

    @classmethod
    def from_tensorly(cls, tensor: "TuckerTensor | TTTensor | CPTensor") -> "SymmetricTensor":
        """The symmetric part of a tensor in a low-rank form, which it keeps: no n^k numbers are formed.

        Parameters
        ----------
        tensor : a tensorly `TuckerTensor`, `TTTensor` or `CPTensor` with equal axes
            It need not be symmetric.

        Returns
        -------
        SymmetricTensor
            With a packed core for a matrix, and for a Tucker tensor with one factor for all modes. Else with a train.
        """
        return cls(*with_one_factor("tensor", tensor))

    @property
    def degree(self) -> int:
        return self._core.degree

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self._factor),) * self.degree

    @property
    def rank(self) -> int:
        """The number of columns of the factor: 0 for a tensor that vanishes."""
        return self._factor.shape[1]

    @property
    def train_ranks(self) -> tuple[int, ...]:
        """The ranks of a core in train form, and empty for any other."""
        return self._core.ranks if isinstance(self._core, TrainCore) else ()

    @property
    def nbytes(self) -> int:
        """Bytes of the core and the factor. The coefficients of one energy share their factor."""
        return self._core.nbytes + self._factor.nbytes

    def __call__(self, x: ArrayLike) -> Values:
        X, batch = state_batch("x", x, len(self._factor))
        return (self._core.values(X @ self._factor) if self.rank else np.zeros(len(X))).reshape(batch)[()]

    def to_dense(self) -> Array:
        """The full array, with one axis a mode."""
        n, k = len(self._factor), self.degree
        require(
            8 * 2 * max(n, self.rank) ** k, f"the full tensor of {n}^{k} entries", "to_tensorly() keeps it compressed"
        )
        return in_state_coordinates(self).to_dense()

    def to_kron(self) -> Array:
        """The vector of n^k entries that multiplies ``numpy.kron(x, ..., x)``."""
        return self.to_dense().ravel()

    def to_coo(self) -> tuple[Array, Array, Array]:
        """The monomials of the core. A train is unpacked for this, if that fits.

        Returns
        -------
        basis : (n, rank) array
        indices : (monomials, degree) integers, rising in each row
        values : (monomials,) array
            ``w(x)`` is the sum of ``values[i] * prod((basis.T @ x)[indices[i]])``.
        """
        core = as_listed(self._core)
        require(8 * core.indices.size + self.nbytes, f"listing {len(core.indices):,} monomials", "compress it first")
        return self._factor.copy(), core.indices.astype(np.int64), core.coefficients.copy()

    def to_tensorly(self) -> "TuckerTensor | TTTensor":
        """A tensorly `TuckerTensor` for a packed or a sparse core, and a `TTTensor`, symmetrised, for a train."""
        import tensorly

        n, k = len(self._factor), self.degree
        if isinstance(self._core, TrainCore):
            train = self._core.symmetric_train()
            require(sum(core.nbytes for core in train) * n / self.rank, "the train with its factor multiplied in")
            return tensorly.tt_tensor.TTTensor([tensorly.tensor(core) for core in with_modes(train, self._factor)])
        require(8 * 2 * self.rank**k, f"tensorly's unpacked core of {self.rank}^{k} entries", "compress it first")
        core = as_packed(self._core).to_dense() if self.rank else np.zeros((1,) * k)
        factor = self._factor if self.rank else np.zeros((n, 1))
        return tensorly.tucker_tensor.TuckerTensor((tensorly.tensor(core), [tensorly.tensor(factor)] * k))

    def __repr__(self) -> str:
        train = f", train_ranks={self.train_ranks}" if self.train_ranks else ""
        return f"SymmetricTensor(n={len(self._factor)}, degree={self.degree}, rank={self.rank}{train})"


def as_symmetric(name: str, value: object) -> SymmetricTensor:
    """What a plug-in has returned as a tensor."""
    if is_tensorly(value):
        return SymmetricTensor(*with_one_factor(name, value))
    if not isinstance(value, SymmetricTensor):
        raise InputError(
            f"{name} must be a SymmetricTensor, not a {type(value).__name__}; SymmetricTensor.from_dense and "
            "SymmetricTensor.from_tensorly make one"
        )
    return value


def parts(tensor: SymmetricTensor) -> tuple[Core, Array]:
    """The core and the factor, for the library's own use."""
    return tensor._core, tensor._factor


def gradients_of(tensor: SymmetricTensor, X: Array) -> Array:
    """Those of its polynomial, at the rows of X."""
    core, factor = parts(tensor)
    return core.gradients(X @ factor) @ factor.T if tensor.rank else np.zeros(X.shape)


def with_factors(
    tensors: Mapping[int, SymmetricTensor], change: Callable[[Array], Array]
) -> dict[int, SymmetricTensor]:
    """The same cores with changed factors. A factor that was shared still is."""
    factors = {id(w._factor): w._factor for w in tensors.values()}
    changed = {key: change(factor) for key, factor in factors.items()}
    return {k: SymmetricTensor(w._core, changed[id(w._factor)]) for k, w in tensors.items()}


def in_state_coordinates(tensor: SymmetricTensor) -> PackedCore:
    """A new packed tensor with the factor multiplied in."""
    core, factor = parts(tensor)
    if not tensor.rank:
        return PackedCore(np.zeros(packed_size(len(factor), core.degree)), len(factor), core.degree)
    return (core.packed() if isinstance(core, TrainCore) else core).transformed(factor.T)


def as_packed(core: Core) -> PackedCore:
    return core if isinstance(core, PackedCore) else core.packed()


def as_listed(core: Core) -> SparseCore:
    return core if isinstance(core, SparseCore) else SparseCore.from_packed(as_packed(core))


def monomial_count(tensor: SymmetricTensor) -> int | None:
    """How many are stored. A train stores none."""
    core = tensor._core
    return None if isinstance(core, TrainCore) else len(stored_arrays(core)[0])


def stored_arrays(core: Core) -> list[Array]:
    """Those of floats."""
    if isinstance(core, TrainCore):
        return core.train
    return [core.data if isinstance(core, PackedCore) else core.coefficients]


def zero_tensor(n: int, degree: int) -> SymmetricTensor:
    return SymmetricTensor(PackedCore(np.zeros(0), 0, degree), np.zeros((n, 0)))


def gram_tensor(Z: Array, signs: Array | None = None) -> SymmetricTensor:
    """The matrix Z diag(signs) Zᵀ."""
    return SymmetricTensor(PackedCore.diagonal(np.ones(Z.shape[1]) if signs is None else signs), Z)


def is_finite(tensor: SymmetricTensor) -> bool:
    core, factor = parts(tensor)
    arrays = [factor, *stored_arrays(core)]
    return all(np.isfinite([array.min(initial=0), array.max(initial=0)]).all() for array in arrays)


def by_factor(coefficients: Mapping[int, SymmetricTensor]) -> list[tuple[Array, dict[int, Core]]]:
    """The nonzero cores by degree, grouped so that a shared factor is applied once."""
    groups: dict[int, tuple[Array, dict[int, Core]]] = {}
    for k, w in coefficients.items():
        if w.rank:
            core, factor = parts(w)
            groups.setdefault(id(factor), (factor, {}))[1][k] = core
    return list(groups.values())
