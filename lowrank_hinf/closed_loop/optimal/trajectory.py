"""The result of `optimal_trajectory`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from ...numerics.runtime.checks import Array, real_array
from ...numerics.runtime.extras import import_extra
from ...numerics.runtime.verdicts import remark_on_miss, verdict
from .mesh import FORWARD, NODES
from .samples import Samples
from .sweeps import BoundaryProblem

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROWS_A_STEP = NODES + 1  # of the samples: the start of the step, and its nodes
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(2 * np.array([0, *FORWARD.times, 1]) - 1, _ROWS_A_STEP))
_MOST_LINES = 10  # in one panel of the plot, beyond which they cannot be told apart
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
        lines = [
            f"error {self.error:.1e} (tol={self.tol:g}), {self.sweeps} sweeps, {self.seconds:.3g} s, {verdict(self)}"
        ]
        if self.disagreed:
            lines.append("the starts disagreed, so there are several local optima; the best was kept")
        lines += [f"  {name:22} {'none' if np.isnan(v) else f'{v:.4g}'}" for name, v in self.starts.items()]
        return "\n".join(lines)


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
        self.value = value
        self.gradient = gradient
        self.report = report
        model = problem.equation.model
        direction = problem.linear.direction
        in_time = slice(None, None, int(direction))
        t = samples.times[in_time]
        X = samples.X[:, in_time]
        wanted = samples.wanted[:, in_time]
        U = problem.clipped(wanted)
        self.t = t if problem.equation.direction > 0 else direction * (t - t[-1]) + 0.0  # which turns -0.0 into 0.0
        self.states = model.scaling.states.times(X).T
        self.outputs = model.outputs(X, U).T
        self.inputs = model.scaling.inputs.times(U).T
        self._wanted = model.scaling.inputs.times(wanted).T
        self._limits = problem.limits and [model.scaling.inputs.times(limit)[:, 0] for limit in problem.limits]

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
        times = real_array("t", t, copy=False)
        edges = self.t[::_ROWS_A_STEP]
        U = np.zeros((*times.shape, self.inputs.shape[1]))
        if len(edges) > 1:
            inside = (edges[0] <= times) & (times <= edges[-1])
            steps = np.clip(np.searchsorted(edges, times[inside], "right"), 1, len(edges) - 1) - 1
            places = 2 * (times[inside] - edges[steps]) / (edges[steps + 1] - edges[steps]) - 1
            rows = self._wanted[_ROWS_A_STEP * steps[:, None] + np.arange(_ROWS_A_STEP + 1)]
            U[inside] = np.einsum("tk,tkm->tm", legendre.legvander(places, _ROWS_A_STEP) @ _TO_LEGENDRE, rows)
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
        remarks = remark_on_miss(report) + (", starts disagreed" if report.disagreed else "")
        return f"<optimal trajectory: value {self.value:.8g}, error {report.error:.1e}, {len(self.t)} times{remarks}>"
