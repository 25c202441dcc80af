"""The result of `optimal_trajectory`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from ...numerics.runtime.checks import Array, real_array
from ...numerics.runtime.extras import import_extra
from .descent import newton_step
from .mesh import BACKWARD, FORWARD, NODES
from .sweeps import BoundaryProblem, Path, last_costate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ROWS_A_STEP = NODES + 1
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(2 * np.array([0, *FORWARD.times, 1]) - 1, ROWS_A_STEP))
_MOST_LINES = 10
_SHOWN = 0.01  # of the largest state: the plot leaves out the long time near rest


@dataclass(frozen=True, repr=False)
class TrajectoryReport:
    """The accuracy and the cost of an optimal trajectory.

    Attributes
    ----------
    error : the measured relative error of the value, from the time steps, the horizon and the optimiser together
    tol : the tolerance asked for
    converged : False if the call came with an `AccuracyWarning`, whose text is `warning`
    starts : by first guess, the value that it led to, to about three digits; NaN if it led to none
    disagreed : whether these are different local optima, of which the best was kept
    sweeps : how often the state and its costate were integrated
    seconds : the time that the call took
    """

    error: float
    tol: float
    converged: bool
    warning: str | None
    starts: dict[str, float]
    disagreed: bool
    sweeps: int
    seconds: float

    def __repr__(self) -> str:
        verdict = "converged" if self.converged else f"NOT converged: {self.warning}"
        lines = [f"error {self.error:.1e} (tol={self.tol:g}), {self.sweeps} sweeps, {self.seconds:.3g} s, {verdict}"]
        if self.disagreed:
            lines.append("the starts disagreed, so there are several local optima; the best was kept")
        lines += [f"  {name:22} {'none' if np.isnan(v) else f'{v:.4g}'}" for name, v in self.starts.items()]
        return "\n".join(lines)


@dataclass(frozen=True, eq=False)
class Samples:
    """A path at the edges and the nodes of its steps, as columns in the units of the model.

    `wanted` are the inputs before any limit, which are smooth where the inputs have a kink.
    """

    times: Array
    X: Array
    costates: Array
    wanted: Array

    @classmethod
    def of(cls, problem: BoundaryProblem, path: Path) -> "Samples":
        mesh, equation = path.mesh, problem.equation
        edges = np.column_stack([mesh.entering(path.X, problem.start), path.end])
        costates = np.column_stack(
            [path.first_costate, mesh.entering(path.costates, last_costate(problem, path), True)]
        )
        inside = problem.linear.gain @ path.X + path.offsets
        # The state and the costate are far more accurate at the edges, so the input there is the one that they give.
        wanted = np.column_stack([inside[:, :NODES] @ BACKWARD.at_end, mesh.by_step(inside) @ FORWARD.at_end])
        if equation.a:
            U = problem.inputs(wanted, 0 * edges)[0]
            wanted = U - newton_step(problem, problem.sense * equation.input_gradient(edges, U, costates))
        at_nodes = mesh.times[None], mesh.continuous(path.X, problem.start), path.costates, inside
        times, *values = map(_merged, (mesh.edges[None], edges, costates, wanted), at_nodes)
        return cls(times[0], *values)


def _merged(at_edges: Array, at_nodes: Array) -> Array:
    rows = len(at_edges)
    by_step = np.concatenate([at_edges[:, :-1, None], at_nodes.reshape(rows, -1, NODES)], axis=2)
    return np.column_stack([by_step.reshape(rows, -1), at_edges[:, -1]])


class OptimalTrajectory:
    """An energy's true value at one argument, and the trajectory that attains it.

    Attributes
    ----------
    value : float
    gradient : array, like the argument
    t : rising times
        From 0 for a future energy or a regulator, and up to 0 for the past energy, its dual and the reach energy.
    states, outputs, inputs : arrays with a row for each time
    report : TrajectoryReport
    """

    def __init__(
        self, value: float, gradient: Array, problem: BoundaryProblem, samples: Samples, report: TrajectoryReport
    ) -> None:
        self.value, self.gradient, self.report = value, gradient, report
        model, order = problem.equation.model, slice(None, None, int(problem.linear.direction))
        t, X, wanted = samples.times[order], samples.X[:, order], samples.wanted[:, order]
        self.t = t if problem.equation.direction > 0 else problem.linear.direction * (t - t[-1]) + 0.0
        U, scales = problem.inputs(wanted, 0 * X)[0], model.scaling.inputs
        self.states, self.outputs = model.scaling.states.times(X).T, model.outputs(X, U).T
        self.inputs, self._wanted = scales.times(U).T, scales.times(wanted).T
        self._limits = problem.limits and [scales.times(limit)[:, 0] for limit in problem.limits]

    def input(self, t: ArrayLike) -> Array:
        """The optimal input at any time, within its limits. It is zero outside `t`, where the state is near rest.

        Parameters
        ----------
        t : float, or array of times

        Returns
        -------
        (m,) or (..., m) array
            So it serves as the `inputs` of `simulate`.
        """
        times, edges = real_array("t", t, copy=False), self.t[::ROWS_A_STEP]
        U = np.zeros((*times.shape, self.inputs.shape[1]))
        if len(edges) > 1:
            inside = (edges[0] <= times) & (times <= edges[-1])
            steps = np.clip(np.searchsorted(edges, times[inside], "right"), 1, len(edges) - 1) - 1
            places = 2 * (times[inside] - edges[steps]) / (edges[steps + 1] - edges[steps]) - 1
            rows = self._wanted[ROWS_A_STEP * steps[:, None] + np.arange(ROWS_A_STEP + 1)]
            U[inside] = np.einsum("tk,tkm->tm", legendre.legvander(places, ROWS_A_STEP) @ _TO_LEGENDRE, rows)
        return np.clip(U, *self._limits) if self._limits else U

    def plot(self) -> "Figure":
        """The states, the outputs and the inputs over time, up to ten of each.

        Returns
        -------
        matplotlib figure
        """
        figure, axes = import_extra("matplotlib.pyplot", "plot").subplots(1, 3, figsize=(11, 3.2), layout="constrained")
        sizes = (np.abs(self.states) / np.maximum(np.abs(self.states).max(axis=0), np.finfo(float).tiny)).max(axis=1)
        (moving,) = np.nonzero(sizes >= _SHOWN * sizes.max())
        shown = slice(moving[0], moving[-1] + 1)
        for ax, label in zip(axes, ("states", "outputs", "inputs"), strict=True):
            rows = getattr(self, label)
            chosen = np.unique(np.linspace(0, rows.shape[1] - 1, _MOST_LINES).round().astype(int))
            ax.plot(self.t[shown], rows[shown][:, chosen])
            ax.set(xlabel="t", ylabel=label)
        for limit in np.unique(self._limits or []):
            if abs(limit) <= 2 * np.abs(self.inputs).max():
                axes[2].axhline(limit, color="0.6", linestyle=":")
        return figure

    def __repr__(self) -> str:
        report = self.report
        remarks = ("" if report.converged else ", NOT converged") + (", starts disagreed" if report.disagreed else "")
        return f"<optimal trajectory: value {self.value:.8g}, error {report.error:.1e}, {len(self.t)} times{remarks}>"
