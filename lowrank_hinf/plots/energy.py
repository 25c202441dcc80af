"""An energy and its residual, on a line or a plane of states."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..energy.function import Energy
from ..energy.validity import unit_directions
from ..errors import InputError
from ..runtime.checks import Array, integer, real_number
from ..runtime.extras import import_extra
from ..tensors.packed import spans

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_energy(
    energy: Energy, directions: ArrayLike, extent: float = 1.0, *, points: int = 61, ax: "Axes | None" = None
) -> "Axes":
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

    Returns
    -------
    matplotlib axes
    """
    return _plot(energy, directions, extent, points, ax, lambda e, X: e(X), "energy", False)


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
    contours = ax.contourf(t, t, np.log10(values) if logarithmic else values, levels=16)
    ax.figure.colorbar(contours, ax=ax, label=f"log₁₀ {label}" if logarithmic else label)
    ax.set(xlabel="first direction", ylabel="second direction", aspect="equal")
    return ax
