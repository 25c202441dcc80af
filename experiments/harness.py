"""What the experiments share: isolated runs, peak memory, families of states, tables and figures.

It uses only the public interface, so that a script can also run on an earlier release.
"""

import multiprocessing
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import lowrank_hinf as lh

RESULTS = Path(__file__).parent / "results"
FIGURES = Path(__file__).parents[1] / "docs/figures"


def timed(function, repeats=1):
    """The last result and the best time."""
    times = []
    for _ in range(repeats):
        result, start = None, time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return result, min(times)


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
