"""`fit_controller` at its default tol, judged on other states. Name cases to run only those.

The judging is apart from the fit: `simulate` gives each cost, and `optimal_trajectory` with all its first guesses the
optimum. That takes far longer than the fit, so the environment variable FRESH can lower the count of states from 1,000.
"""

import os
import warnings
from functools import partial

import numpy as np
from control_models import OSCILLATOR_WEIGHTS, HeatStates, PatchStates, box, oscillator, patch
from harness import (
    Cosines,
    dgemm_rate,
    fresh,
    header,
    isolated,
    on_each,
    peak_gb,
    row,
    save,
    selected,
    timed,
    verdict,
    warm_up,
)

import lowrank_hinf as lh

FRESH, WITHIN = int(os.environ.get("FRESH", 1000)), 0.05
CASES = {  # the target in seconds, and the states to judge on: fewer where each takes seconds, and none for minutes
    "patch 128": (15, 1000),
    "oscillator": (60, 1000),
    "F-8": (60, 1000),
    "heat 1023": (300, 1000),
    "patch 4096": (90, 200),
    "Allen–Cahn 320": (900, 0),
}


def case(name):
    """The energy, the states and the limits."""
    if name == "oscillator":
        return lh.regulator(oscillator(), 4, **OSCILLATOR_WEIGHTS), box(3, 4), (-1, 1)
    if name == "F-8":
        return lh.future_energy(lh.models.f8_aircraft().system, 4, 1.0), box(np.radians(35), 0.2, 0.2), None
    kind, n = name.split()[0], int(name.split()[1])
    if kind == "Allen–Cahn":
        model = lh.models.allen_cahn_2d(n)
        return lh.future_energy(model.system, 2, 1.0, backend="tucker"), Cosines(model.nodes), None
    model = patch(n) if kind == "patch" else lh.models.heat(n + 1)
    states = (PatchStates if kind == "patch" else HeatStates)(model.nodes)
    return lh.future_energy(model.system, 4, 1.0, backend=lh.Tucker(1e-3, states)), states, None


def excess(energy, law, x, limits):
    """NaN for a state that has no trajectory."""
    try:
        best = lh.optimal_trajectory(energy, x, limits=limits, tol=1e-3)
    except lh.SolveError:
        return np.nan
    run = lh.simulate(energy.system, x, (0, 4 * best.t[-1]), law, rtol=1e-4, t_eval=[4 * best.t[-1]])
    returned = not run.blew_up and np.abs(run.states[-1]).max() < 1e-2 * np.abs(x).max()
    return run.cost / best.value - 1 if returned else np.inf


def measure(name):
    warm_up()
    warnings.simplefilter("ignore", lh.AccuracyWarning)  # the table shows a miss
    lh.fit_controller(lh.future_energy(lh.PolynomialSystem(1, 1, 1, {3: -1}), 2, 1.0), [2.0], tol=0.1)
    energy, states, limits = case(name)
    law, seconds = timed(lambda: lh.fit_controller(energy, states, limits))
    peak, X = peak_gb(), fresh(states, 20)
    call = timed(lambda: [law(x) for x in X], 100)[1] / len(X)
    if name == "patch 128":
        save(law.plot(), "fit.png")
    return law, seconds, peak, call


if __name__ == "__main__":
    rate, laws = dgemm_rate(), {}
    print(f"{rate / 1e9:.0f} Gflop/s")
    header("case", "order", "seconds", "at 100 Gflop/s", "peak GB", "µs a call", "its report")
    for name in filter(selected, CASES):
        laws[name], seconds, peak, call = isolated(measure, name)
        report = laws[name].report
        costs = f"{seconds:.3g}", verdict(seconds * rate / 1e11, CASES[name][0]), f"{peak:.2g}", f"{1e6 * call:.0f}"
        own = [f"{law} {e.median:.2%}, {e.worst:.1%}, {e.failures} fail" for law, e in report.laws.items()]
        own += [f"{report.returned} of {report.trials} at rest", f"{report.trajectories} trajectories"]
        row(
            f"{name} ({report.law}{'' if report.converged else ', NOT converged'})",
            report.order,
            *costs,
            "; ".join(own),
        )
    header("case", "reachable states", "failures", "within 5%", "median", "worst")
    for name, law in laws.items():
        if count := min(FRESH, CASES[name][1]):
            energy, states, limits = case(name)
            found = on_each(partial(excess, energy.truncate(2), law, limits=limits), fresh(states, count))
            found = found[~np.isnan(found)]
            figures = (f"{f(found[found < np.inf]):.2%}" for f in (np.median, np.max))
            row(name, len(found), np.isinf(found).sum(), (found <= WITHIN).sum(), *figures)
