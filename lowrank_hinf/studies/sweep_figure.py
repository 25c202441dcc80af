"""One column of a sweep against another."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError
from ..numerics.runtime.extras import import_extra

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Row = Mapping[str, object]

_LOGARITHMIC_FROM = 50  # positive values that span a larger factor get a logarithmic axis


def plot_sweep(records: Sequence[Row], x: str, y: str, by: Sequence[str], settings: Sequence[str]) -> "Figure":
    """A result that missed its tolerance gets a cross."""
    for name in (x, y, *by):
        if not isinstance(name, str) or name not in records[0] or name == "energies":
            names = ", ".join(key for key in records[0] if key != "energies")
            raise InputError(f"{name!r} is no column that can be drawn; those are {names}")
    rows = [row for row in records if row["status"] != "failed" and row[x] is not None and row[y] is not None]
    if not rows:
        raise InputError(f"no case has both {x} and {y}; for the energy of a plain system, give the sweep states")
    figure, ax = import_extra("matplotlib.pyplot", "plot").subplots(figsize=(6.4, 4), layout="constrained")
    keys = _line_keys(rows, x, by, settings)
    for label, line in _grouped(rows, keys).items():
        ordered = sorted(line, key=lambda row: _drawn(row[x])) if _are_numbers(rows, x) else line
        ax.plot(*([_drawn(row[name]) for row in ordered] for name in (x, y)), "o-", label=_literal(label))
    if missed := [row for row in rows if row["status"] == "inaccurate"]:
        ax.plot(*([_drawn(row[name]) for row in missed] for name in (x, y)), "kx", markersize=11, label="inaccurate")
    for name, set_scale in ((x, ax.set_xscale), (y, ax.set_yscale)):
        values = np.array([row[name] for row in rows]) if _are_numbers(rows, name) else np.zeros(1)
        if values.max() > _LOGARITHMIC_FROM * values.min() > 0:
            set_scale("log")
    ax.set(xlabel=_literal(x), ylabel=_literal(y))
    if keys or missed:
        ax.legend()
    return figure


def _line_keys(rows: Sequence[Row], x: str, by: Sequence[str], settings: Sequence[str]) -> list[str]:
    """`by`, and the other settings that vary. A result on the x-axis is taken to follow the first of those."""
    varying = [name for name in settings if name not in (x, *by) and len(_grouped(rows, [name])) > 1]
    if x == "n" and "size" in varying:
        varying.remove("size")
    elif x not in settings:
        varying = varying[1:]
    return [*by, *varying]


def _grouped(rows: Sequence[Row], keys: Sequence[str]) -> dict[str, list[Row]]:
    groups = defaultdict(list)
    for row in rows:
        groups[", ".join(f"{key} = {row[key]}" for key in keys)].append(row)
    return groups


def _are_numbers(rows: Sequence[Row], name: str) -> bool:
    return all(isinstance(row[name], Real) for row in rows)


def _drawn(value: object) -> float | str:
    return float(value) if isinstance(value, Real) else _literal(str(value))


def _literal(text: str) -> str:
    """matplotlib would read what stands between dollar signs as a formula."""
    return text.replace("$", r"\$")
