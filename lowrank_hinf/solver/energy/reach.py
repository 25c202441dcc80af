"""The least past energy that brings a few quantities L x to given values."""

from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from typing import NoReturn

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError, out_of_memory
from ...numerics.runtime.checks import Array, state_batch
from ...numerics.runtime.memory import require
from ...numerics.tensors.indexing import packed_size
from ...numerics.tensors.legendre import legendre_transform
from ...numerics.tensors.packed_algebra import PackedAlgebra
from ...numerics.tensors.symmetric import Core, SymmetricTensor, gram_tensor, parts, zero_tensor
from ...numerics.tensors.train_algebra import TrainAlgebra
from ...numerics.tensors.train_core import TrainCore
from ..compression.checking import Quantity, checked_quantity, errors_along
from ..compression.states import checked_states
from ..compression.train_format import MOST_TRAIN_RANK
from ..hjb.report import Report, sizes_of
from ..hjb.targets import Targets
from .energy_file import write_energy
from .function import Energy

_UNPACKED_ENTRIES = 2**22  # a train on so few quantities is unpacked, and then transformed exactly
_ROUNDING_SHARE = 0.01  # of the dual's own rounding, for a larger one


class ReachEnergy(Energy):
    """``R(z) = min V(x)`` over the x with ``of @ x = z``. It takes z (..., q) in the place of states."""

    def __init__(
        self, dual: Energy, targets: Targets, coefficients: Mapping[int, SymmetricTensor], report: Report
    ) -> None:
        super().__init__(dual._equation, coefficients, report)
        self._dual, self._targets = dual, targets

    @property
    def kind(self) -> str:
        return "reach"

    @property
    def of(self) -> Array:
        """The q × n matrix L."""
        return self._targets.L

    def state(self, z: ArrayLike) -> Array:
        """The state that attains the least energy, to the order of the gradient. It has ``of @ x = z`` to rounding."""
        Z, batch = state_batch("z", z, len(self.of))
        X = self._dual.gradient(self._costates(Z))
        X += self._dual.truncate(2).gradient(self._targets.linear_costates(Z - X @ self.of.T))
        return X.reshape(*batch, self.system.n)

    def feedback(self, x: ArrayLike) -> Array:
        """The optimal input at the moment of arrival at z, which is the argument here."""
        Z, batch = state_batch("z", x, len(self.of))
        return self._equation.feedback(self._costates(Z).T, self.state(Z).T).T.reshape(*batch, self.system.inputs)

    def hjb_residual(self, x: ArrayLike, *, relative: bool = False) -> Array:
        """That of the past energy's equation at the state that attains z."""
        return self._dual.hjb_residual(self.gradient(x) @ self.of, relative=relative)

    def check(self, states: ArrayLike, of: Quantity = "value") -> dict[int, float]:
        """{k: the relative error of the term of degree k} at these values of z, against optimal trajectories."""
        if checked_quantity(of) != "value":
            raise InputError(f"a reach energy measures only its value; compare tabulates the error of its {of}")
        with out_of_memory("checking the energy", "check fewer values at a time"):
            return measured_errors(
                self._dual, self._targets, self._coefficients, checked_states("states", states, len(self.of))
            )

    def truncate(self, degree: int) -> "ReachEnergy":
        shorter, dual = super().truncate(degree), self._dual.truncate(degree)
        return ReachEnergy(
            dual,
            self._targets,
            shorter._coefficients,
            replace(shorter.report, **reach_sizes(dual, shorter._coefficients)),
        )

    def compress(self, backend: object = "tucker") -> NoReturn:
        raise InputError("a reach energy has few variables already; choose its backend in reach_energy")

    def save(self, path: str | PathLike[str]) -> None:
        """Write it, with the dual energy that it comes from, to one HDF5 file. `load_energy` reads it."""
        write_energy(path, self._equation, self._dual._coefficients, self._dual.report, (self.of, self.report))

    def _costates(self, Z: Array) -> Array:
        return self._gradients(Z) @ self.of


def transformed(dual: Energy, L: Array) -> tuple[Targets, dict[int, SymmetricTensor]]:
    """The coefficients of the Legendre transform of q -> V*(Lᵀq)."""
    targets, q = Targets.of(L, quadratic_factor(dual.coefficient(2))), len(L)
    cores: dict[int, Core] = {}
    for k in (k for k in range(3, dual.degree + 1) if dual.coefficient(k).rank):
        if not dual.coefficient(k).train_ranks:
            require(8 * k * packed_size(q, k), f"{q} quantities at degree {k}", "use fewer rows")
        core, factor = parts(dual.coefficient(k))
        cores[k] = core.transformed(factor.T @ targets.costates)
    roundings = [core.tol for core in cores.values() if isinstance(core, TrainCore)]
    found: Mapping[int, Core]
    if roundings and q**dual.degree > _UNPACKED_ENTRIES:
        trains = TrainAlgebra(q, _ROUNDING_SHARE * min(roundings), MOST_TRAIN_RANK)
        found = legendre_transform(trains, {k: trains.adopted(core) for k, core in cores.items()}, dual.degree)
    else:
        packed = PackedAlgebra(q)
        found = legendre_transform(packed, {k: packed.adopted(core) for k, core in cores.items()}, dual.degree)
    factor = np.ascontiguousarray(targets.whitening.T)
    higher = {
        k: SymmetricTensor(found[k], factor) if k in found else zero_tensor(q, k) for k in range(3, dual.degree + 1)
    }
    return targets, {2: gram_tensor(factor)} | higher


def quadratic_factor(w2: SymmetricTensor) -> Array:
    """Z with w₂ = Z Zᵀ. The core is the identity, unless a plug-in made it."""
    core, factor = parts(w2)
    if not w2.rank:
        return factor
    squares, vectors = np.linalg.eigh(core.hessian(np.zeros(w2.rank)) / 2)
    return factor if np.allclose(squares, 1, rtol=1e-14, atol=0) else factor @ vectors * np.sqrt(np.maximum(squares, 0))


def measured_errors(
    dual: Energy, targets: Targets, coefficients: Mapping[int, SymmetricTensor], Z: Array
) -> dict[int, float]:
    """R(z) = qᵀz - V*(Lᵀq) is stationary in q, so the true dual along our own q(z) gives the true terms."""
    Z = Z[np.any(Z, axis=1)] / np.abs(Z).max()
    curve, values = {}, {k: np.zeros(len(Z)) for k in coefficients}
    for k, w in coefficients.items():
        if w.rank:
            core, factor = parts(w)
            curve[k - 1] = core.gradients(Z @ factor) @ factor.T @ targets.L / 2
            values[k] = w(Z) / (2 if k == 2 else -2)
    return errors_along(dual._equation, curve, values)


def stored_reach(dual: Energy, L: Array, report: Report) -> ReachEnergy:
    targets, coefficients = transformed(dual, L)
    return ReachEnergy(dual, targets, coefficients, replace(report, **reach_sizes(dual, coefficients)))


def reach_sizes(dual: Energy, coefficients: Mapping[int, SymmetricTensor]) -> dict:
    """The ranks are the dual's, which is where the compression is, and the size is that of both."""
    report = dual.report
    own = sum(parts(w)[0].nbytes for w in coefficients.values())
    return {name: getattr(report, name) for name in sizes_of({})} | {"nbytes": report.nbytes + own}


def origin_of(energy: ReachEnergy) -> tuple[Energy, Targets]:
    """The dual energy that it is the transform of, and the quantities that it steers."""
    return energy._dual, energy._targets
