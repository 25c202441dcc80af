"""What halving and doubling each tuning constant of the closed loops changes. Name some to run only those.

A constant is a field of a frozen class whose name ends in `Constants`. It is varied on those cases of its folder that
read it. The first rows show the noise: the same cases with other seeds. Seconds are processor time on one thread.
"""

import dataclasses
import importlib
import multiprocessing
import pkgutil
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import cache
from unittest import mock

import numpy as np
from control_models import OSCILLATOR_WEIGHTS, PatchStates, box, oscillator, patch
from harness import one_thread, selected

import lowrank_hinf as lh
from lowrank_hinf import closed_loop

P = lh.PolynomialSystem
SEEDS = (1, 2, 3)
FOLDERS = {  # the cases for the constants of each
    "optimal": ("trajectories",),
    "common": ("trajectories", "fit to the patch"),
    "fitting": ("fit to the oscillator", "fit to the patch"),
    "estimation": ("sensors of the cart-pole", "sensor of the patch"),
    "robust": ("H∞ controllers",),
}


@cache
def trajectory_problems():
    """Those of the benchmark, and one for each kind of energy and each way in which a search is hard."""
    heat, small, rod = lh.models.heat(128), lh.models.heat(12), patch(32)
    van_der_pol = lh.regulator(oscillator(), 2, **OSCILLATOR_WEIGHTS)
    spring = lh.NonlinearSystem.from_function(lambda x, u: [x[1], x[0] ** 3 - x[0] - x[1] / 2 + u[0] + u[1]], 2, 2)
    game = lh.regulator(
        spring, 4, disturbances=[1], gamma=1.5 * lh.smallest_gamma(spring, "regulator", disturbances=[1])
    )
    damped = P([[0, 1], [-1, -0.03]], [0, 1], [0, 1], {3: lh.SparseTerm([1], [[0, 0, 0]], [-1], (2, 2))})
    return [
        (van_der_pol, [1.17881511, -3.03497067], (-1, 1)),
        (van_der_pol, [-0.39779296, 1.53576236], None),
        (lh.future_energy(small.system, 2, 1.0), 8 * small.x0, None),
        (lh.future_energy(heat.system, 2, 1.0), 6 * heat.x0, None),
        (lh.future_energy(rod.system, 2, 1.0), rod.x0, None),
        (lh.future_energy(lh.models.f8_aircraft().system, 4, 1.0), [0.6, 0, 0], None),
        (lh.future_energy(P(-1, 1, 1, {3: 1}), 2, 1.0), -9.0, None),
        (lh.future_energy(damped, 2, 0.0), [1, 0], None),
        (lh.future_energy(P(1, 1), 2, 1.0), 2.0, (-1, 1)),
        (lh.past_energy(P(-2, 1, 1, {2: 0.4, 3: -1}), 2, -1.0), 6.0, None),
        (lh.reach_energy(small.system, 2, 0.5), [0.1, 0.06, 0.04, 0.02], None),
        (game, [0.5, 0], None),
    ]


def trajectories(seed):
    values, sweeps, misses = [], 0, 0
    for energy, x, limits in trajectory_problems():
        try:
            best = lh.optimal_trajectory(energy, x, limits=limits)
        except lh.SolveError:
            continue
        values.append(best.value)
        sweeps += best.report.sweeps
        misses += not best.report.converged
    return f"{len(values)} found, {misses} miss tol, mean log {np.log(values).mean():.5f}, {sweeps} sweeps"


def fit(*arguments, **options):
    report = lh.fit_controller(*arguments, **options).report
    return (
        f"{report.trajectories} trajectories, mean {report.mean:.3%}, worst {report.worst:.2%}, {report.failures} fail"
    )


@cache
def patch_problem():
    model = patch(64)
    return lh.future_energy(model.system, 2, 1.0), PatchStates(model.nodes)


@cache
def patch_law():
    return lh.fit_controller(*patch_problem(), tol=0.03)


def sensors(*arguments, **options):
    report = lh.output_feedback(*arguments, **options).report
    return f"order {report.order}, median {report.median:.2%}, {report.failures} fail"


@cache
def cart_pole_law():
    return lh.regulator(lh.models.cart_pole().system, 4, np.diag([3, 0, 3, 0]), 1).controller(limits=(-20, 20))


def hinf_controllers(seed):
    from benchmark_hinf import rod
    from hinf_reference import random_plant

    found = [lh.hinf_controller(system, **options) for _, system, options in map(random_plant, range(12))]
    found.append(lh.hinf_controller(rod(204)))
    margin = np.mean([K.gamma / K.report.limit - 1 for K in found])
    warned = sum(not K.report.converged for K in found)
    return f"orders {sum(len(K.A) for K in found)}, {margin:.2%} above the limit, {warned} warn"


CASES = {
    "trajectories": trajectories,
    "fit to the oscillator": lambda seed: fit(
        lh.regulator(oscillator(), 2, **OSCILLATOR_WEIGHTS), box(3, 4), (-1, 1), seed=seed
    ),
    "fit to the patch": lambda seed: fit(*patch_problem(), tol=0.03, seed=seed),
    "sensors of the cart-pole": lambda seed: sensors(
        cart_pole_law(), box(1, 0.3, 1.1, 0.3), 0.02, np.eye(4)[[0, 2]], 1e-3, seed=seed
    ),
    "sensor of the patch": lambda seed: sensors(patch_law(), patch_problem()[1], 0.05, np.eye(64)[52], 0.01, seed=seed),
    "H∞ controllers": hinf_controllers,
}


@cache
def constants():
    """By the name in the code, such as BFGS.memory: the folder, the object and the field."""
    found = {}
    for info in pkgutil.walk_packages(closed_loop.__path__, f"{closed_loop.__name__}."):
        for name, value in vars(importlib.import_module(info.name)).items():
            if type(value).__name__.endswith("Constants") and type(value).__module__ == info.name:
                folder = info.name.split(".")[2]
                found |= {f"{name}.{field.name}": (folder, value, field.name) for field in dataclasses.fields(value)}
    return found


def scaled(value, factor):
    if isinstance(value, tuple):
        return tuple(factor * each for each in value)
    return int(factor * value) if isinstance(value, int) and value > 1 else factor * value


def measured(case, seed=0):
    if case == "sensor of the patch":
        patch_law()
    start = time.process_time()
    try:
        figures = CASES[case](seed)
    except Exception as error:  # a constant may be out of its range
        figures = f"{type(error).__name__}: {error}"[:70]
    return f"{figures}; {time.process_time() - start:.1f} s"


def baseline(case):
    """The figures of a case, and the constants that it reads."""
    if case == "sensor of the patch":
        patch_law()
    read = set()

    def noting(self, field):
        read.add((id(self), field))
        return object.__getattribute__(self, field)

    with ExitStack() as patches:
        for kind in {type(owner) for _, owner, _ in constants().values()}:
            patches.enter_context(mock.patch.object(kind, "__getattribute__", noting))
        figures = measured(case)
    return figures, {name for name, (_, owner, field) in constants().items() if (id(owner), field) in read}


def varied(name, factor, case):
    if case == "sensor of the patch":
        patch_law()
    _, owner, field = constants()[name]
    with mock.patch.dict(vars(owner), {field: scaled(getattr(owner, field), factor)}):
        return measured(case)


def start_worker():
    one_thread()
    warnings.simplefilter("ignore")


if __name__ == "__main__":
    names = list(filter(selected, constants()))
    cases = sorted({case for name in names for case in FOLDERS[constants()[name][0]]})
    with ProcessPoolExecutor(None, multiprocessing.get_context("spawn"), start_worker) as pool:
        baselines = dict(zip(cases, pool.map(baseline, cases), strict=True))
        seeds = {case: pool.map(measured, [case] * len(SEEDS), SEEDS) for case in cases}
        for case in cases:
            print(case, baselines[case][0], *seeds[case], sep="\n    ", flush=True)
        jobs = {
            (name, factor, case): pool.submit(varied, name, factor, case)
            for name in names
            for case in FOLDERS[constants()[name][0]]
            for factor in (0.5, 2)
            if name in baselines[case][1]
        }
        for (name, factor, case), job in jobs.items():
            print(f"{name} × {factor:g}, {case}: {job.result()}", flush=True)
    print("read by no case:", *(name for name in names if not any(name == job[0] for job in jobs)))
