"""`fit_controller` at its default tol, judged on 100 other states. Name cases to run only those.

The judging is apart from the fit: `simulate` gives each cost, and `optimal_trajectory` with all its first guesses the
optimum. Times are scaled to 100 Gflop/s where the machine is faster than that.
"""

import warnings

import numpy as np
from control_models import OSCILLATOR_WEIGHTS, HeatStates, PatchStates, box, oscillator, patch
from harness import dgemm_rate, fresh, header, isolated, peak_gb, row, save, selected, timed, verdict, warm_up

import lowrank_hinf as lh

# the median and the worst excess in percent, and the seconds
TARGETS = {
    "patch 128": (0.2, 5, 120),
    "patch 4096": (0.2, 5, 900),
    "oscillator": (0.1, 5, 60),
    "F-8": (0.5, 5, 60),
    "heat 1023": (0.1, 2, 300),
}


def case(name):
    """The energy, the states and the limits."""
    if name == "oscillator":
        return lh.regulator(oscillator(), 4, **OSCILLATOR_WEIGHTS), box(3, 4), (-1, 1)
    if name == "F-8":
        return lh.future_energy(lh.models.f8_aircraft().system, 4, 1.0), box(np.radians(35), 0.2, 0.2), None
    n = int(name.split()[1])
    model = patch(n) if "patch" in name else lh.models.heat(n + 1)
    states = (PatchStates if "patch" in name else HeatStates)(model.nodes)
    return lh.future_energy(model.system, 4, 1.0, backend=lh.Tucker(1e-3, states)), states, None


def excess(energy, law, x, limits):
    best = lh.optimal_trajectory(energy, x, limits=limits, tol=1e-4)
    run = lh.simulate(energy.system, x, (0, 4 * best.t[-1]), law, rtol=1e-5, t_eval=[4 * best.t[-1]])
    returned = not run.blew_up and np.abs(run.states[-1]).max() < 1e-2 * np.abs(x).max()
    return run.cost / best.value - 1 if returned else np.inf


def measure(name):
    warm_up()
    warnings.simplefilter("ignore", lh.AccuracyWarning)  # the table shows a miss
    energy, states, limits = case(name)
    law, seconds = timed(lambda: lh.fit_controller(energy, states, limits))
    peak, X = peak_gb(), fresh(states, 100)
    call = timed(lambda: [law(x) for x in X], 20)[1] / len(X)
    if name == "patch 128":
        save(law.plot(), "fit.png")
    return law.report, seconds, peak, call, np.array([excess(energy.truncate(2), law, x, limits) for x in X])


if __name__ == "__main__":
    scale = max(1.0, dgemm_rate() / 1e11)
    print(f"times are multiplied by {scale:.2f}")
    header("case", "median %", "worst %", "failures", "seconds", "trajectories", "peak GB", "µs a call", "the others")
    for name, (median, worst, limit) in TARGETS.items():
        if selected(name):
            report, seconds, peak, call, found = isolated(measure, name)
            others = "; ".join(f"{law} {e.median:.2%}, {e.failures} fail" for law, e in report.laws.items())
            shares = verdict(100 * np.median(found), median), verdict(100 * found[found < np.inf].max(), worst)
            costs = verdict(scale * seconds, limit), report.trajectories, f"{peak:.2g}", f"{1e6 * call:.0f}"
            row(f"{name} ({report.law})", *shares, np.isinf(found).sum(), *costs, others)
