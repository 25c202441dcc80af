"""The errors of a comparison against rank, memory and time."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError
from ..runtime.extras import import_extra

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_comparison(records: list[dict[str, Any]], degree: int | None) -> "Figure":
    solved = [record for record in records if record["status"] != "failed"]
    degree = degree or max((record["degree"] for record in solved if record["rank"]), default=2)
    solved = [record for record in solved if record["degree"] == degree]
    if not solved:
        raise InputError(f"no backend has a result at degree {degree}, so there is nothing to plot")
    figure, axes = import_extra("matplotlib.pyplot", "plot").subplots(
        1, 3, figsize=(11, 3.6), sharey=True, layout="constrained"
    )
    families: dict[str, list[dict[str, Any]]] = {}
    for record in solved:
        families.setdefault(record["backend"].partition("(")[0], []).append(record)
    for ax, key, label in zip(axes, ("rank", "nbytes", "seconds"), ("rank", "bytes", "seconds"), strict=True):
        for family, members in families.items():
            ax.plot(*np.array(sorted((r[key], max(r["value_error"], 1e-16)) for r in members)).T, "o-", label=family)
        ax.set(xlabel=label, yscale="log", xscale="linear" if key == "rank" else "log")
    axes[0].set_ylabel(f"relative error of the degree-{degree} term")
    axes[0].legend()
    return figure
