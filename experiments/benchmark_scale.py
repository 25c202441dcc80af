"""The rows of the README, and time and memory against n. The words "headline" and "figure" select one of the two.

With the path of a checkout of an earlier release in the environment variable RELEASE, each row of the README that this
release can solve is run on it too, right after ours.
"""

import os
import sys
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

from harness import Sines, header, isolated, peak_gb, row, save, selected, timed, warm_up

import lowrank_hinf as lh


class Case(NamedTuple):
    """A future energy of a built-in model. `backend` makes the backend from that model."""

    model: str
    elements: int
    eta: float
    backend: Callable
    degree: int = 4


class Run(NamedTuple):
    """The `error` is the largest that the solve reports."""

    n: int
    rank: int
    error: float
    seconds: float
    peak: float


def dense(model):
    return lh.Dense()


def tucker(model):
    return lh.Tucker(1e-4)


def tucker_on_sines(model):
    return lh.Tucker(1e-4, Sines(model.nodes, 30))


def sparse_on_sines(model):
    return lh.SparseTucker(1e-3, Sines(model.nodes, 30))


def train_on_sines(model):
    return lh.TensorTrain(1e-3, Sines(model.nodes, 30))


MESHES = {
    "heat in 1-D": [Case("heat", 4**power, 0.5, tucker_on_sines) for power in range(5, 11)],
    "Allen–Cahn in 2-D": [Case("allen_cahn_2d", side, 1.0, tucker) for side in (32, 64, 160, 320, 560, 1000)],
    "reaction–diffusion in 3-D": [
        Case("reaction_diffusion_3d", side, 1.0, tucker) for side in (11, 16, 24, 47, 68, 100)
    ],
}
HEADLINE = {  # each case, and whether version 0.4 can solve it
    "heat, dense": (Case("heat", 256, 0.5, dense), True),
    "heat": (MESHES["heat in 1-D"][-1], True),
    "Allen–Cahn": (MESHES["Allen–Cahn in 2-D"][-1], True),
    "cube": (Case("reaction_diffusion_3d", 47, 1.0, tucker), True),
    "large cube": (MESHES["reaction–diffusion in 3-D"][-1], False),
    "heat, degree 12, sparse": (Case("heat", 1024, 0.5, sparse_on_sines, 12), False),
    "heat, degree 12, train": (Case("heat", 1024, 0.5, train_on_sines, 12), True),
}


def solve(case):
    warm_up()
    small = lh.models.heat(64)
    lh.future_energy(small.system, min(case.degree, 6), case.eta, backend=case.backend(small))
    model = getattr(lh.models, case.model)(case.elements)
    backend = case.backend(model)
    energy, seconds = timed(lambda: lh.future_energy(model.system, case.degree, case.eta, backend=backend))
    return Run(model.system.n, energy.report.rank, max(energy.report.errors.values()), seconds, peak_gb())


@cache
def ours(case):
    return isolated(solve, case)


def released(case):
    """A new process imports the package anew, from this process's path."""
    sys.path.insert(0, os.environ["RELEASE"])
    try:
        return isolated(solve, case)
    finally:
        sys.path.pop(0)


def cells(run):
    return f"{run.n:,}", run.rank, f"{run.error:.1e}", f"{run.seconds:.3g}", f"{run.peak:.2g}"


def headline():
    header("case", "n", "rank", "reported error", "seconds", "peak GB", "the release: error, seconds, peak GB")
    for name, (case, is_released) in HEADLINE.items():
        run = ours(case)
        row(name, *cells(run), ", ".join(cells(released(case))[2:]) if is_released and "RELEASE" in os.environ else "")


def figure():
    import matplotlib.pyplot as plt  # here, so that it does not count in the memory of a run

    whole, (of_time, of_memory) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    header("case", "n", "rank", "reported error", "seconds", "peak GB")
    for name, cases in MESHES.items():
        runs = [ours(case) for case in cases]
        for run in runs:
            row(name, *cells(run))
        sizes = [run.n for run in runs]
        of_time.loglog(sizes, [run.seconds for run in runs], "o-", label=name)
        of_memory.loglog(sizes, [run.peak for run in runs], "o-")
    of_time.set(xlabel="states n", ylabel="seconds")
    of_memory.set(xlabel="states n", ylabel="peak memory, GB")
    of_time.legend()
    save(whole, "scale.png")


if __name__ == "__main__":
    if selected("headline"):
        headline()
    if selected("figure"):
        figure()
