"""An energy and its residual, on a line or a plane of states."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..closed_loop.optimal.solve import true_values
from ..errors import InputError, muted_warnings
from ..numerics.runtime.checks import Array, integer, real_number
from ..numerics.runtime.extras import import_extra
from ..numerics.tensors.packed import spans
from ..solver.energy.function import Energy
from ..solver.energy.polynomial import series_value
from ..solver.energy.validity import unit_directions

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.contour import ContourSet

_TRUE_POINTS, _TRUE_TOL = {1: 13, 2: 9}, 1e-3  # by the number of directions; a figure shows no finer error
_LEVELS = 16
_COLOURED = 0.95  # the share of the positive values that the scale covers, beside a negative region
_ROUNDING = 1e-9  # of the largest value: a smaller negative one is zero


def plot_energy(
    energy: Energy, directions: ArrayLike, extent: float = 1.0, *, points: int = 61, ax: "Axes | None" = None,
    true: bool | int = False,
) -> "Axes":  # fmt: skip
    """The energy on the line along one direction, a curve for each degree, or on the plane of two, as contours.

    Parameters
    ----------
    energy : Energy
    directions : (n,) or (2, n) array
        They are scaled to unit length.
    extent : float
        Each axis runs from -extent to extent.
    points : int, along each axis
    ax : matplotlib axes, optional
    true : bool or int
        Also draw the true values, from optimal trajectories: as dots on a line, and as contour lines on a plane. A
        number says at how many points along each axis. True takes 13 on a line, and 9 on a plane.

    Returns
    -------
    matplotlib axes
    """
    count = None if isinstance(true, bool | np.bool_) else integer("true", true, 2)
    ax = _plot(energy, directions, extent, points, ax, lambda e, X: np.asarray(series_value(e, X)), "energy", False)
    if true:
        D, _ = unit_directions(energy, directions)
        _add_true_values(ax, energy, D, np.linspace(-extent, extent, count or _TRUE_POINTS[len(D)]))
    return ax


def plot_residual(
    energy: Energy, directions: ArrayLike, extent: float = 1.0, *, points: int = 61, ax: "Axes | None" = None
) -> "Axes":
    """The relative HJB residual, on a logarithmic scale.

    Parameters
    ----------
    energy, directions, extent, points, ax : as for `plot_energy`

    Returns
    -------
    matplotlib axes
    """

    def residual(e: Energy, X: Array) -> Array:
        return np.maximum(e.hjb_residual(X, relative=True), 1e-16)

    return _plot(energy, directions, extent, points, ax, residual, "relative HJB residual", True)


def _add_true_values(ax: "Axes", energy: Energy, D: Array, t: Array) -> None:
    """A state without a trajectory leaves a gap, and on a line it is marked on the axis."""
    grid = t[:, None] if len(D) == 1 else np.stack(np.meshgrid(t, t), axis=-1).reshape(-1, 2)
    with muted_warnings():
        values = true_values(energy, grid @ D, _TRUE_TOL)
    if len(D) == 2:
        ax.clabel(ax.contour(t, t, values.reshape(len(t), -1), colors="white", linewidths=1))
        ax.set_title("lines: the true energy")
        return
    ax.plot(t, values, "ko", markersize=4, label="true")
    if (lost := t[np.isnan(values)]).size:
        ax.plot(lost, 0 * lost, "kx", label="no trajectory")
    ax.legend()


def _with_negative_region(ax: "Axes", t: Array, values: Array) -> "ContourSet":
    """Where a series has failed it falls steeply, so the colours go to its positive values, and the rest is hatched."""
    top = np.quantile(values[values > 0], _COLOURED)
    contours = ax.contourf(
        t,
        t,
        values,
        levels=import_extra("matplotlib.ticker", "plot").MaxNLocator(_LEVELS).tick_values(0, top),
        extend="max",
    )
    negative = ax.contourf(t, t, values, levels=[values.min(), -_ROUNDING * top], colors="0.85", hatches=["//"])
    ax.legend(negative.legend_elements()[0], ["negative"], loc="upper right")
    return contours


def _plot(
    energy: Energy, directions: ArrayLike, extent: float, points: int, ax: "Axes | None",
    quantity: Callable[[Energy, Array], Array], label: str, logarithmic: bool,
) -> "Axes":  # fmt: skip
    D, _ = unit_directions(energy, directions)
    if len(D) > 2 or real_number("extent", extent) <= 0:
        raise InputError(f"give one or two directions and a positive extent, not {len(D)} and {extent}")
    t = np.linspace(-extent, extent, integer("points", points, 2))
    ax = ax or import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]

    def evaluate(e: Energy, coordinates: Array) -> Array:
        return np.concatenate(
            [quantity(e, coordinates[a:b] @ D) for a, b in spans(len(coordinates), 2**22 // D.shape[1])]
        )

    if len(D) == 1:
        t = t[np.abs(t) > 1e-12 * extent] if logarithmic else t
        for k in [k for k, rank in energy.report.ranks.items() if rank or k == 2]:
            ax.plot(t, evaluate(energy.truncate(k), t[:, None]), label=f"degree {k}")
        ax.set(xlabel="distance along the direction", ylabel=label, yscale="log" if logarithmic else "linear")
        ax.legend()
        return ax
    values = evaluate(energy, np.stack(np.meshgrid(t, t), axis=-1).reshape(-1, 2)).reshape(len(t), len(t))
    if logarithmic or not values.min() < -_ROUNDING * values.max() < 0:
        contours = ax.contourf(t, t, np.log10(values) if logarithmic else values, levels=_LEVELS)
    else:
        contours = _with_negative_region(ax, t, values)
    ax.figure.colorbar(contours, ax=ax, label=f"log₁₀ {label}" if logarithmic else label)
    ax.set(xlabel="first direction", ylabel="second direction", aspect="equal")
    return ax
