"""The errors of a comparison against rank, memory and time."""

from collections.abc import Mapping
from operator import itemgetter
from typing import TYPE_CHECKING, Any

from ..errors import InputError
from ..numerics.runtime.extras import import_extra

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_comparison(records: list[dict[str, Any]], degree: int | None, formats: Mapping[str, str]) -> "Figure":
    """One line for each of the `formats`, in the order of the errors. The reference is a vertical line."""
    solved = [record for record in records if record["status"] != "failed"]
    degree = degree or max((record["degree"] for record in solved if record["rank"]), default=2)
    solved = [record for record in solved if record["degree"] == degree]
    if not solved:
        raise InputError(f"no backend has a result at degree {degree}, so there is nothing to plot")
    ticker, pyplot = (import_extra(f"matplotlib.{module}", "plot") for module in ("ticker", "pyplot"))
    figure, axes = pyplot.subplots(1, 3, figsize=(11, 3.6), sharey=True, layout="constrained")
    for ax, key, label in zip(axes, ("rank", "nbytes", "seconds"), ("rank", "bytes", "seconds"), strict=True):
        for place, name in enumerate(dict.fromkeys(formats.values())):
            members, color = [record for record in solved if formats.get(record["backend"]) == name], f"C{place}"
            measured = sorted((record for record in members if record["value_error"]), key=itemgetter("value_error"))
            if points := [(record[key], record["value_error"]) for record in measured]:
                ax.plot(*zip(*points, strict=True), "o-", color=color, label=name)
            for record in [record for record in members if not record["value_error"]][:1]:
                remark = "reference" if name == record["reference"] else "no error"
                ax.axvline(record[key], color=color, linestyle="--", label=f"{name} ({remark})")
        ax.set(xlabel=label, yscale="log", xscale="linear" if key == "rank" else "log")
        if key == "rank":
            ax.xaxis.set_major_locator(ticker.MaxNLocator(5, integer=True))
        else:
            low, high = ax.get_xlim()
            ax.set_xlim(low / 2, high * 2)  # wide enough for two of these ticks
            ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 25 * low else (1,), numticks=6))
            ax.xaxis.set_major_formatter(ticker.EngFormatter(sep="") if key == "nbytes" else "{x:g}")
            ax.xaxis.set_minor_formatter(ticker.NullFormatter())
    axes[0].set_ylabel(f"relative error of the degree-{degree} term")
    axes[0].legend()
    return figure
