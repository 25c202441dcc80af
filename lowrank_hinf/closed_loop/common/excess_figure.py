"""The figure of what several controllers cost at the states of a validation set."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from ...numerics.runtime.checks import Array
from ...numerics.runtime.extras import import_extra

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEAST_SHOWN = 1e-5  # of the excess, on a logarithmic axis


def excess_figure(validation: Mapping[str, Array], names: Iterable[str], tol: float, baseline: str) -> "Figure":
    """Draw the excess against the size of the state. A failure is a cross at the top.

    `validation` has the "size" of each state, and the excess there under each of the names.
    """
    figure, ax = import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")
    sizes = validation["size"]
    for place, name in enumerate(names):
        excesses = validation[name]
        at_rest = np.isfinite(excesses)
        style = {"color": f"C{place}", "markersize": 4}
        ax.plot(sizes[at_rest], np.maximum(excesses[at_rest], _LEAST_SHOWN), "o", label=name, **style)
        failed = sizes[~at_rest]
        if len(failed):
            heights = np.full(len(failed), 1.02 + 0.03 * place)
            top = ax.get_xaxis_transform()
            ax.plot(failed, heights, "x", label=f"{name} fails", transform=top, clip_on=False, **style)
    ax.axhline(tol, color="0.6", linestyle=":", label="tol")
    ax.set(xlabel="norm of the state", ylabel=f"cost over {baseline}, minus 1", yscale="log")
    ax.legend()
    return figure
