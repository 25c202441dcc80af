"""The excess of a controller: the share by which its cost is above a baseline, such as the optimal cost."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ...numerics.runtime.checks import Array


def excess(cost: float, baseline: float) -> float:
    """Give cost / baseline - 1, and never less than zero. It is infinite for a failure, whose cost is infinite."""
    if not cost < np.inf:
        return np.inf
    if cost <= baseline:
        return 0.0
    return (cost - baseline) / abs(baseline) if baseline else np.inf


def excesses(costs: Array, baselines: Array) -> Array:
    """Give the same for each state. It is zero where only the baseline fails."""
    return np.array([excess(cost, baseline) for cost, baseline in zip(costs, baselines, strict=True)], float)


@dataclass(frozen=True)
class Excess:
    """A controller's excess at the states that it brings to rest. `failures` counts the other states."""

    mean: float
    median: float
    worst: float
    failures: int

    @classmethod
    def of(cls, excesses: Array) -> "Excess":
        finite = excesses[np.isfinite(excesses)]
        failures = len(excesses) - len(finite)
        if not len(finite):
            return cls(mean=np.inf, median=np.inf, worst=np.inf, failures=failures)
        return cls(float(np.mean(finite)), float(np.median(finite)), float(np.max(finite)), failures)


def excess_table(rows: Mapping[str, Excess], heading: str, width: int) -> list[str]:
    """Give the lines of a report's table. Its first column, of the names, has this heading and this width."""
    lines = [f"{heading:{width}}{'mean':>10}{'median':>10}{'worst':>10}  failures"]
    for name, row in rows.items():
        shares = "".join(f"{percent(share):>10}" for share in (row.mean, row.median, row.worst))
        lines.append(f"{name:{width}}{shares}{row.failures:10}")
    return lines


def percent(share: float) -> str:
    if not np.isfinite(share):
        return "-"
    return f"{share:.3%}" if share < 0.1 else f"{share:,.0%}"
