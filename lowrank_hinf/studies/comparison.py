"""Dense against compressed, in one call."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, TooLargeError, muted_warnings, reason_for, warn_accuracy
from ..numerics.runtime.checks import Array, MatrixLike, energy_degree, integer
from ..numerics.runtime.jit import compile_timer
from ..numerics.tensors.indexing import packed_size
from ..numerics.tensors.packed import PackedCore
from ..numerics.tensors.symmetric import gradients_of, in_state_coordinates
from ..plants.systems.system import System
from ..plants.systems.terms import TermLike
from ..solver.backends.compressed import Compressed
from ..solver.backends.dense import Dense
from ..solver.backends.protocol import Backend
from ..solver.backends.registry import BackendLike, resolve
from ..solver.compression.checking import true_gradients
from ..solver.compression.default_states import default_states
from ..solver.compression.packed_format import MOST_FLOPS
from ..solver.compression.states import States, checked_sampler, checked_states
from ..solver.energy.function import Energy
from ..solver.energy.kinds import solve_kind
from ..solver.hjb.equation import Equation
from ..solver.hjb.game_limit import naming_the_limit
from ..solver.hjb.solve_quadratic import solve_quadratic
from ..solver.hjb.targets import Targets, checked_targets
from ..solver.trajectories.reference import relative_norm
from .comparison_figure import plot_comparison
from .table import Record, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Backends: TypeAlias = BackendLike | Sequence[BackendLike] | Mapping[str, BackendLike]
_DRAWS, _FEASIBILITY = 16, 1e-6  # the second is the residual of a Riccati solution that only has to exist
_FROBENIUS_ENTRIES = 2e7
_COLUMNS = (
    "backend", "degree", "rank", "train_rank", "nbytes", "seconds", "value_error", "gradient_error", "feedback_error",
    "hjb_residual", "frobenius_error", "reference", "status", "reason",
)  # fmt: skip


class Comparison(Table):
    """One record for each backend and degree k. `reference` is "dense" or "exact_terms".

    The errors are those of the term of degree k, as root-mean-squares over the states relative to the term's own.
    `nbytes` and the relative `hjb_residual` are of the energy up to degree k, and `seconds` of the whole solve,
    without the time for compiling kernels.
    """

    def __init__(self, records: list[Record], title: str, reference: str, formats: Mapping[str, str]) -> None:
        """`formats` has the name of the backend behind each label."""
        super().__init__(records, title, hidden=["reference"])
        self.reference, self._formats = reference, formats

    def plot(self, degree: int | None = None) -> "Figure":
        """A matplotlib figure of the value's error against rank, memory and time, at the top nonzero degree."""
        return plot_comparison(self.records, degree, self._formats)


def compare(
    system: System,
    degree: int,
    eta: float | None = None,
    backends: Backends = ("dense", "tucker", "tt"),
    states: States = None,
    *,
    gamma: float | None = None,
    kind: Literal["future", "past", "dual", "reach", "regulator"] = "future",
    seed: int = 0,
    of: ArrayLike | None = None,
    Q: MatrixLike | None = None,
    R: MatrixLike | None = None,
    N: MatrixLike | None = None,
    q: Mapping[int, TermLike] | None = None,
    r: Mapping[int, TermLike] | None = None,
    disturbances: ArrayLike | None = None,
) -> Comparison:
    """Run several backends on one problem, and tabulate their cost and their true errors.

    Parameters
    ----------
    system, degree, eta, gamma : as for `future_energy`
    backends : list of names or backends, or a dict from label to one
        A backend that fails is a row with its reason.
    states : array or function, optional
        Where the errors are measured: at these states, at 16 draws, or at 16 draws of the default family. Compressed
        backends that have no states of their own are given these.
    kind : "future", "past", "dual", "reach" or "regulator"
        For the dual, `states` are costates. For "reach" they are values of ``of @ x``.
    seed : int, for the draws
    of : as for `reach_energy`
    Q, R, N, q, r, disturbances : as for `regulator`
        With any of them the kind is "regulator", which takes no eta, and gamma only with disturbances.

    Returns
    -------
    Comparison
        A table. Its reference is the dense solution where that fits in memory and in a few minutes, and `exact_terms`
        beyond.

    Examples
    --------
    >>> table = lh.compare(lh.models.heat(elements=24).system, degree=4, eta=0.5, backends=["dense", "tucker"])
    >>> {row["status"] for row in table}
    {'ok'}
    """
    is_reach = isinstance(kind, str) and kind == "reach"
    equation = Equation.of_any_kind(
        system, "dual" if is_reach else kind, eta, gamma, Q, R, N, q, r, disturbances=disturbances
    )
    name, degree = "reach" if is_reach else equation.kind, energy_degree(degree)
    if equation.is_game:
        with naming_the_limit(equation):
            solve_quadratic(equation, _FEASIBILITY)
    chosen = {label: _with_states(backend, states) for label, backend in labelled_backends(backends).items()}
    rng = np.random.default_rng([integer("seed", seed, 0), 1])
    L = checked_targets(of, equation.model) if is_reach else None
    if L is None and of is not None:
        raise InputError(f"of applies to the reach energy, not to the {name} energy")
    size = system.n if L is None else len(L)
    if callable(states):
        X = checked_sampler(states, size)(rng, _DRAWS)
    elif states is not None:
        X = checked_states("states", states, size)
    elif L is None:
        X = equation.arguments(default_states(solve_quadratic(equation, 1e-10), rng, _DRAWS))
    else:
        X = Targets.of_dual(L, solve_quadratic(equation, 1e-10)).reached_by_noise(rng, _DRAWS)
    asked = any(isinstance(backend, Dense) for backend in chosen.values())
    truth = _find_truth(name, equation, degree, X, asked, L)
    records, formats = [], {}
    for label, backend in chosen.items():
        blank = {**dict.fromkeys(_COLUMNS), "backend": label, "reference": truth.name}
        try:
            with muted_warnings():
                reuse = truth.energy and isinstance(backend, Dense) and (truth.energy, truth.seconds)
                energy, seconds = reuse or _timed_solve(name, equation, degree, backend, L)
                records += [blank | record | {"seconds": seconds} for record in truth.records(energy)]
                formats[label] = energy.report.backend
        except Exception as error:
            records.append(blank | {"degree": degree, "status": "failed", "reason": reason_for(error)})
    title = (
        f"{name} energy, n={system.n}, eta={equation.eta:g}: relative errors at {len(X)} states, reference {truth.name}"
    )
    return Comparison(records, title, truth.name, formats)


def labelled_backends(backends: Backends) -> dict[str, Backend]:
    """Resolved backends under distinct labels."""
    if isinstance(backends, Mapping):
        found = {str(label): resolve(backend) for label, backend in backends.items()}
    else:
        found = {}
        for given in backends if isinstance(backends, Sequence) and not isinstance(backends, str) else [backends]:
            backend = resolve(given)
            label = (
                given if isinstance(given, str) else repr(backend) if isinstance(backend, Compressed) else backend.name
            )
            found[label if label not in found else f"{label} #{len(found) + 1}"] = backend
    if not found:
        raise InputError("backends is empty; name at least one")
    return found


def _with_states(backend: Backend, states: States) -> Backend:
    return replace(backend, states=states) if isinstance(backend, Compressed) and backend.states is None else backend


@dataclass(frozen=True, eq=False)
class _Truth:
    """The gradient of each term at the states X, from which its value and its feedback follow.

    A large reach energy has none, and its values are measured by its own `check`.
    """

    equation: Equation
    X: Array
    gradients: dict[int, Array]
    energy: Energy | None
    tensors: dict[int, PackedCore]
    seconds: float = 0.0

    @property
    def name(self) -> str:
        return "exact_terms" if self.energy is None else "dense"

    def records(self, energy: Energy) -> list[Record]:
        if self.gradients:
            return [self._facts(energy, k) | self._errors(energy, k) for k in self.gradients]
        return [self._facts(energy, k) | {"value_error": error} for k, error in energy.check(self.X).items()]

    def _facts(self, energy: Energy, k: int) -> Record:
        shorter = energy.truncate(k)
        return {
            "degree": k,
            "rank": energy.report.ranks[k],
            "train_rank": max(energy.report.train_ranks.get(k, ()), default=None),
            "nbytes": shorter.report.nbytes,
            "hjb_residual": float(np.sqrt(np.mean(shorter.hjb_residual(self.X, relative=True) ** 2))),
            "status": "ok" if energy.report.converged else "inaccurate",
            "reason": energy.report.warning,
        }

    def _errors(self, energy: Energy, k: int) -> Record:
        X, true, gradient = self.X, self.gradients[k], _term_gradient(energy, k, self.X)
        return {
            "value_error": relative_norm(((gradient - true) * X).sum(axis=1), (true * X).sum(axis=1)),
            "gradient_error": relative_norm(gradient - true, true),
            "feedback_error": None
            if self.equation.is_dual
            else relative_norm(*map(self._input, (gradient - true, true))),
            "frobenius_error": self._frobenius_error(energy, k),
        }

    def _input(self, gradients: Array) -> Array:
        """Without what a feedthrough adds to any."""
        return self.equation.feedback(self.X.T, gradients.T) - self.equation.feedback(self.X.T, 0 * gradients.T)

    def _frobenius_error(self, energy: Energy, k: int) -> float | None:
        if self.energy is None or packed_size(self.X.shape[1], k) > _FROBENIUS_ENTRIES:
            return None
        if energy is self.energy:
            return 0.0
        try:
            if k not in self.tensors:
                self.tensors[k] = in_state_coordinates(self.energy.coefficient(k))
            difference, true = in_state_coordinates(energy.coefficient(k)), self.tensors[k]
        except TooLargeError:
            return None
        np.subtract(difference.data, true.data, out=difference.data)
        return difference.norm() / (true.norm() or 1.0)


def _timed_solve(kind: str, equation: Equation, degree: int, backend: Backend, L: Array | None) -> tuple[Energy, float]:
    """The time leaves out the compiling of kernels, which would all fall on the first backend that needs them."""
    with compile_timer() as compiling:
        energy = solve_kind(kind, equation, degree, backend, L)
    return energy, energy.report.seconds - sum(compiling)


def _term_gradient(energy: Energy, k: int, X: Array) -> Array:
    return gradients_of(energy.coefficient(k), X) / 2


def _find_truth(kind: str, equation: Equation, degree: int, X: Array, dense_asked: bool, L: Array | None) -> _Truth:
    plan = Dense().plan(equation.system, degree)
    if plan.fits and (dense_asked or plan.flops <= MOST_FLOPS):
        with muted_warnings():
            energy, seconds = _timed_solve(kind, equation, degree, Dense(), L)
        if energy.report.warning:
            warn_accuracy(f"the reference itself is inaccurate: {energy.report.warning}")
        return _Truth(equation, X, {k: _term_gradient(energy, k, X) for k in range(2, degree + 1)}, energy, {}, seconds)
    if L is not None:
        return _Truth(equation, X, {}, None, {})
    return _Truth(equation, X, true_gradients(equation, X, degree).gradients, None, {})
