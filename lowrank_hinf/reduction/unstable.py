"""A linear part that is not stable, split into the modes that do not decay and a stable rest, which is balanced."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from ..errors import InputError, ModelWarning, SolveError, warn
from ..numerics.linalg.pencil import Pencil
from ..numerics.linalg.riccati import is_low_rank, require_dense_riccati
from ..numerics.linalg.riccati_sparse import MOST_MODES, solve_sparse_riccati
from ..numerics.linalg.stability import unstable_mode
from ..numerics.linalg.tall import inner
from ..numerics.runtime.checks import EPS, Array, dense
from ..numerics.runtime.threads import own_threads
from ..plants.systems.dynamics import Dynamics
from ..plants.systems.polynomial_system import PolynomialSystem
from ..solver.compression.error_estimate import FINE_RESIDUAL
from ..solver.hjb.equation import Equation
from .energy_pair import LinearPart
from .modes import Modes

_SCHUR_UP_TO = 1000  # states; a Schur form takes seconds, and also finds a chain of integrators whole
_HIDDEN = 1e-10  # of B, C or A: a mode that is coupled by less takes no part in the transfer function
_ROUNDING = 100 * EPS  # of A: how far rounding moves a well-conditioned pole
_WIDEST_CLUSTER = EPS**0.25  # of A: how far it spreads the poles of four integrators in a chain


@dataclass(frozen=True, eq=False)
class Unstable:
    """Trial and test vectors of the modes that do not decay, with LᵀU = I, and the `modes` of the stable rest."""

    U: Array
    L: Array
    modes: Modes

    @classmethod
    def of(cls, model: Dynamics, order: int) -> "Unstable":
        """Refuses an `order` below the number of those modes."""
        large = model.n > _SCHUR_UP_TO and is_low_rank(model.A, model.mass.E, model.B.shape[1], model.C.shape[0])
        V, W, modes = (_by_iteration if large else _by_schur_form)(model, order)
        return cls(V, model.mass.apply(W, transpose=True), modes)

    def bases(self, order: int) -> tuple[Array, Array]:
        if (kept := self.U.shape[1]) == order:
            return self.U, self.L
        self.modes.require("order", order, kept)
        U, L = (np.hstack(pair) for pair in zip((self.U, self.L), self.modes.bases(order - kept), strict=True))
        return U, L @ np.linalg.inv(U.T @ L)


def _kept(model: Dynamics, V: Array, W: Array, order: int) -> tuple[Array, Array]:
    """The modes that do not decay or, if `order` is too low for all, those that the transfer function has."""
    if order >= (count := V.shape[1]):
        return V, W
    basis = _reached(W.T @ (model.A @ V), (model.B.T @ W).T, (abs(model.B).T @ abs(W)).T)
    V, W = V @ basis, W @ basis
    basis = _reached((model.A @ V).T @ W, (model.C @ V).T, (abs(model.C) @ abs(V)).T)
    if order < (kept := basis.shape[1]):
        raise InputError(
            f"order={order} is below the {kept} unstable or integrating modes, which are all kept at eta=0; use an "
            f"order of at least {kept}{', or eta > 0' if kept == count else ''}"
        )
    hidden = "no input reaches" if V.shape[1] == kept else "no input reaches or no output sees"
    warn(
        f"the reduced model leaves out {count - kept} unstable or integrating mode(s) that {hidden}, to first order. "
        f"No feedback stabilises them; an order of {count} or more keeps them",
        ModelWarning,
    )
    return V @ basis, W @ basis


def _reached(A: Array, B: Array, sizes: Array) -> Array:
    """An orthonormal basis of the Krylov space of A and B. `sizes` are those of B if nothing in it had cancelled."""
    basis, block = B[:, :0], B / np.maximum(np.linalg.norm(sizes, axis=0), np.finfo(float).tiny)
    while block.size:
        for _ in range(2):
            block = block - basis @ (basis.T @ block)
        U, values, _ = np.linalg.svd(block, full_matrices=False)
        fresh = U[:, values > _HIDDEN]
        basis, block = np.hstack([basis, fresh]), A @ fresh / (np.abs(A).max() or 1.0)
    return basis


def _by_schur_form(model: Dynamics, order: int) -> tuple[Array, Array, Modes]:
    require_dense_riccati(model.n)
    form = model.pencil().schur_form()
    border = _border(form.T)
    (_, right, count), (_, left, _) = (scipy.linalg.schur(T, sort=lambda x, _: x > border) for T in (form.T, form.T.T))
    # The complement of the left vectors of these modes is the right space of the others, and the other way round.
    pairs = (right[:, :count], left[:, :count]), (left[:, count:], right[:, count:])
    (V, W), (Vs, Ws) = ((form.right @ R, form.left @ L @ np.linalg.inv(R.T @ L)) for R, L in pairs)
    V, W = _kept(model, V, W, order)
    if order == V.shape[1] or not Vs.size:
        return V, W, Modes(Vs[:, :0], Vs[:, :0], np.zeros(0), np.zeros(0))
    rest = Equation(PolynomialSystem(Ws.T @ (model.A @ Vs), (model.B.T @ Ws).T, model.C @ Vs), "future", 0.0)
    modes = LinearPart.of(rest, exact=True).resolving(order - V.shape[1]).modes
    scales = rest.model.scaling.states.times(np.ones(Vs.shape[1]))
    view = model.mass.apply(Ws / scales @ modes.view, transpose=True)
    return V, W, replace(modes, reach=Vs * scales @ modes.reach, view=view)


def _border(T: Array) -> float:
    """A real part between the poles that decay and the others. Those of a chain of integrators stay together."""
    poles, left, right = scipy.linalg.eig(T, left=True)
    size, cosines = np.abs(T).max(), np.abs(np.einsum("ij,ij->j", left.conj(), right))
    kept = poles.real >= -_ROUNDING * size
    reach = size * _ROUNDING / np.maximum(cosines, _ROUNDING / _WIDEST_CLUSTER)
    kept |= np.abs(poles[:, None] - poles[kept]).min(axis=1, initial=np.inf) <= reach
    lowest = poles.real[kept].min(initial=poles.real.max())
    return float(lowest + poles.real[poles.real < lowest].max(initial=lowest - size - 1)) / 2


def _by_iteration(model: Dynamics, order: int) -> tuple[Array, Array, Modes]:
    pencil, B, C = model.pencil(), dense(model.B), dense(model.C)
    rate = np.sqrt(pencil.rate_floor * np.divide(*pencil.shifts.norms))  # any will do, as nothing excites those modes
    with own_threads():
        V, W = _growing(pencil, rate), _growing(pencil.T, rate)
        if V.shape != W.shape:
            raise SolveError("the unstable modes cannot be told from the slowest stable ones; use eta > 0")
        W = W @ np.linalg.inv(inner(W, pencil.mass(V)).T)
        stable, EV, EW = _moved(pencil, V, W, rate), pencil.mass(V), pencil.T.mass(W)
        B, C = B - EV @ (W.T @ B), C - (C @ V) @ EW.T
        reach, view = (
            solve_sparse_riccati(P, B[:, :0], R, 0, FINE_RESIDUAL) for P, R in ((stable.T, B.T), (stable, C))
        )
        pencil.release()
        view = model.mass.apply(view, transpose=True)
        return *_kept(model, V, W, order), Modes.of(reach, view, FINE_RESIDUAL, FINE_RESIDUAL, model.scaling.states)


def _growing(pencil: Pencil, rate: float) -> Array:
    """A basis of the modes that do not decay. Each that is found is moved to the left, which reveals the next."""
    V, moved = np.zeros((pencil.n, 0)), pencil
    while mode := unstable_mode(moved):
        if V.shape[1] >= MOST_MODES:
            raise SolveError(f"a model of this size may have up to {MOST_MODES} unstable modes, and there are more")
        V = np.linalg.qr(np.hstack([V, mode.V]))[0]
        moved = _moved(pencil, V, np.linalg.pinv(pencil.mass(V)).T, rate)
    return V


def _moved(pencil: Pencil, V: Array, W: Array, rate: float) -> Pencil:
    """With the poles of the invariant subspace V moved to the left of -`rate`, for any W with WᵀE V = I."""
    S = inner(W, pencil.apply(V))
    shift = rate + 2 * np.abs(np.linalg.eigvals(S)).max(initial=0)
    return pencil.with_feedback(-shift * pencil.mass(V), pencil.T.mass(W))
