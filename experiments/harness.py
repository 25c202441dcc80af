"""What the experiments share: isolated runs, peak memory, families of states, tables and figures."""

import multiprocessing
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from unittest.mock import patch

import numpy as np
from threadpoolctl import threadpool_limits

import lowrank_hinf as lh
from lowrank_hinf.numerics.linalg import factorization
from lowrank_hinf.numerics.linalg.banded import BandedLU
from lowrank_hinf.numerics.linalg.factorization import Family, _DenseLU
from lowrank_hinf.numerics.linalg.ldlt import Ldlt
from lowrank_hinf.numerics.linalg.sparse_lu import SparseLU

RESULTS = Path(__file__).parent / "results"
FIGURES = Path(__file__).parents[1] / "docs/figures"
COUNTS = "factorisations; columns"


def timed(function, repeats=1):
    """The last result and the best time."""
    times = []
    for _ in range(repeats):
        result, start = None, time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return result, min(times)


@dataclass
class Counts:
    """The factorisations of the full model, and the columns solved with them. Neither depends on the machine."""

    factorisations: int = 0
    columns: int = 0

    def __str__(self):
        return f"{self.factorisations}; {self.columns:,}"


def counted(function, n):
    """The result, its time, and the `Counts` for matrices of n states."""
    counts = Counts()
    factor = Family.factor

    def counting_factor(family, shift):
        counts.factorisations += family.A.shape[0] == n
        return factor(family, shift)

    def counting(solve):
        def counting_solve(factors, rhs, *options, **named):
            counts.columns += rhs.size // len(rhs) * (len(rhs) >= n)
            return solve(factors, rhs, *options, **named)

        return counting_solve

    with ExitStack() as patches:
        patches.enter_context(patch.object(Family, "factor", counting_factor))
        for kind in filter(None, (BandedLU, Ldlt, SparseLU, _DenseLU, getattr(factorization, "Approximate", None))):
            patches.enter_context(patch.object(kind, "solve", counting(kind.solve)))
        return *timed(function), counts


def isolated(function, *arguments):
    """Run in a new process, so that its peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def on_each(function, *columns):
    """`map` on all cores, for work that is not timed. Each process has one thread."""
    with ProcessPoolExecutor(None, multiprocessing.get_context("spawn"), one_thread) as pool:
        return np.array(list(pool.map(function, *columns, chunksize=25)))


def one_thread():
    import scipy.linalg  # noqa: F401

    threadpool_limits(1)
    warnings.simplefilter("ignore", lh.AccuracyWarning)


def peak_gb():
    """The most that this process has held so far, interpreter included."""
    status = Path("/proc/self/status")
    if status.exists():  # Linux's ru_maxrss starts from the parent's
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def warm_up():
    model = lh.models.heat(256)
    lh.future_energy(model.system, 6, 0.5, backend=lh.Tucker(1e-2, model.x0)).controller()(model.x0)
    for model in (lh.models.allen_cahn_2d(32), lh.models.duffing_chain(70)):
        lh.future_energy(model.system, 4, 1.0, backend=lh.Tucker(1e-2, model.x0))


def dgemm_rate():
    matrix = np.random.default_rng(0).standard_normal((3000, 3000))
    return 2 * 3000**3 / timed(lambda: matrix @ matrix, 4)[1]


def selected(name):
    """Whether to run a case: all do, unless some are named on the command line."""
    return len(sys.argv) == 1 or any(word in name for word in sys.argv[1:])


class Sines:
    """Smooth states on [0, length]: 48 sines with random coefficients that fall as k^-decay."""

    def __init__(self, nodes, length, decay=2):
        self.nodes, self.length, self.decay = nodes, length, decay

    def __call__(self, rng, count):
        k = np.arange(1, 49)
        return (rng.standard_normal((count, 48)) / k**self.decay) @ np.sin(
            np.outer(k, self.nodes * np.pi / self.length)
        )


class Cosines:
    """Smooth states on the unit square: 8 × 8 cosines with random coefficients that fall as 1 / (1 + |k|²)."""

    def __init__(self, nodes):
        self.nodes = nodes

    def __call__(self, rng, count):
        k = np.arange(8)
        along, across = (np.cos(np.pi * np.outer(k, s)) for s in self.nodes.T)
        weights = rng.standard_normal((count, 8, 8)) / (1 + k[:, None] ** 2 + k**2)
        return np.array([((w @ across) * along).sum(axis=0) for w in weights])


def model_and_states(name, elements):
    model = getattr(lh.models, name)(elements)
    return model, Cosines(model.nodes) if name == "allen_cahn_2d" else Sines(model.nodes, 30 if name == "heat" else 1)


def fresh(states, count):
    return states(np.random.default_rng(2026), count)


def relative_error(found, true):
    return np.linalg.norm(found - true) / (np.linalg.norm(true) or 1.0)


def compressed_run(name, elements, degree, eta, backend, tol, checks):
    """One compressed solve, and its error against `exact_terms` on `checks` fresh states."""
    warm_up()
    model, states = model_and_states(name, elements)
    options = backend(tol=tol, states=states)
    for _ in range(2 if elements < 300 and name == "heat" else 1):
        energy, seconds, counts = counted(
            lambda: lh.future_energy(model.system, degree, eta, backend=options), model.system.n
        )
    run = {"report": energy.report, "seconds": seconds, "peak": peak_gb(), "value": energy(model.x0), "true": np.nan}
    run["counts"] = counts
    if checks:
        X = fresh(states, checks)
        true, found = lh.exact_terms(model.system, X, degree, eta, tol=tol / 20), energy.terms(X)
        run["true"] = max(relative_error(found[k], true[k]) for k in true)
        batches = [slice(start, start + 32) for start in range(0, checks, 32)]
        run["worst"] = max(relative_error(found[k][batch], true[k][batch]) for k in true for batch in batches)
    return run


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells):
    print()
    row(*cells)
    print("|" + "---|" * len(cells))


def verdict(value, limit):
    return f"{value:.3g} (target {limit:g}{'' if value <= limit else ', MISSED'})"


def save(figure, name):
    FIGURES.mkdir(exist_ok=True)
    figure.savefig(FIGURES / name, dpi=90)
    print(f"wrote docs/figures/{name}")
