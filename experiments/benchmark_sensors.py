"""`output_feedback`, judged on other states by `simulate`, and its C code. Name cases to run only those.

The judging takes far longer than the design, so the environment variable FRESH can lower the count of states from 200.
It needs a C compiler.
"""

import os
import re
import subprocess
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from control_models import PatchStates, WavePackets, box, faster_reactor, ginzburg_landau, patch
from harness import dgemm_rate, fresh, header, on_each, row, selected, timed, verdict

import lowrank_hinf as lh

FRESH = int(os.environ.get("FRESH", 200))
SET_POINTS = np.array([0.0, 0.003, -0.003])
DRIVER = r"""
#include <stdio.h>
#include <time.h>
#include "loop.h"
int main(void) {
    static double y[100000][LOOP_SENSORS], u[100000][LOOP_INPUTS];
    static loop_state state;
    int count = (int)fread(y, sizeof y[0], 100000, stdin);
    clock_t start = clock();
    for (int pass = 0; pass < 20; pass++) {
        loop_init(&state);
        for (int k = 0; k < count; k++) loop_step(&state, y[k], NULL, u[k]);
    }
    fprintf(stderr, "%g", 1e6 * (clock() - start) / CLOCKS_PER_SEC / count / 20);
    fwrite(u, sizeof u[0], count, stdout);
    return 0;
}
"""


def case(name):
    """The law, the states, the other arguments, the length of a run, and the target in seconds."""
    if name == "cart-pole":
        law = lh.regulator(lh.models.cart_pole().system, 4, np.diag([3, 0, 3, 0]), 1).controller(limits=(-20, 20))
        return law, box(1, 0.3, 1.1, 0.3), (0.01, np.eye(4)[[0, 2]], 1e-3), 6, None
    if name == "Ginzburg–Landau":
        model = ginzburg_landau()
        law = lh.future_energy(model.system, 2, 1.0).controller()
        return law, WavePackets(model.nodes, 0.5), (0.2, np.eye(240)[[68, 188]], 1e-3), 60, None
    model = patch(n := int(name.split()[1]))
    states, sensor = PatchStates(model.nodes), np.eye(1, n, round(52.5 * n / 64 - 0.5))
    law = lh.fit_controller(lh.future_energy(model.system, 2, 1.0, backend="tucker"), states)
    return law, states, (0.05, sensor, 0.01), 15, 60 if n == 64 else 180


def cost(system, end, controller, typical, x, seed):
    """Infinite unless the state is near rest at some time in the last fifth of the run."""
    try:
        run = lh.simulate(
            system,
            x,
            (0, end),
            controller,
            t_eval=np.linspace(0.8 * end, end, 9),
            rtol=1e-3,
            seed=seed,
            bound=30 * typical,
        )
    except lh.SolveError:
        return np.inf
    return run.cost if not run.blew_up and np.abs(run.states).max(axis=1).min() < 0.05 * typical else np.inf


def in_c(loop, run):
    """The largest difference from Python over the run, the microseconds of a step, and the bytes of RAM."""
    with tempfile.TemporaryDirectory() as name:
        loop.export_c(folder := Path(name), "loop")
        (folder / "main.c").write_text(DRIVER)
        subprocess.run(["cc", "-std=c99", "-Wall", "-Werror", "-O2", "main.c", "loop.c", "-lm"], cwd=folder, check=True)
        done = subprocess.run([folder / "a.out"], input=run.measurements.tobytes(), capture_output=True, check=True)
        memory = re.search(r"Memory: (\d+)", (folder / "loop.h").read_text())[1]
    return f"{np.abs(np.frombuffer(done.stdout) - run.inputs.ravel()).max():.0e}", f"{float(done.stderr):.3g}", memory


def designed(name, rate):
    law, states, arguments, end, target = case(name)
    loop, seconds = timed(lambda: lh.output_feedback(law, states, *arguments))
    run = lh.simulate(loop.system, fresh(states, 1)[0] / 2, (0, end), loop, rtol=1e-4)
    own = (f"{figures.failures}, {figures.median:.1%}" for figures in (loop.report, loop.report.lqg))
    time = f"{seconds:.3g}" + (f"; {verdict(seconds * rate / 1e11, target)} at 100 Gflop/s" if target else "")
    row(name, loop.report.order, *own, time, *in_c(loop, run))
    return law, loop, fresh(states, FRESH), end


def judge(name, law, loop, X, end):
    typical = np.median(np.abs(X).max(axis=1))
    known, found = (on_each(partial(cost, loop.system, end, each, typical), X, range(len(X))) for each in (law, loop))
    held, both = known < np.inf, np.maximum(known, found) < np.inf
    row(name, f"{held.sum()} of {len(X)}", (held & ~both).sum(), f"{np.median(found[both] / known[both] - 1):.1%}")


def set_point_errors(plant, loop, x, seed):
    """Late at each set point, as a multiple of the noise."""
    options = {"reference": lambda t: SET_POINTS[min(2, int(t / 12))], "inputs": lambda t: 0.005, "rtol": 1e-3}
    run = lh.simulate(plant, x, (0, 36), loop, seed=seed, t_eval=0.02 * np.arange(1800), **options)
    late = run.states[:, 19].reshape(3, 600)[:, 500:] if not run.blew_up else np.full((3, 1), np.inf)
    return np.sqrt(((late - SET_POINTS[:, None]) ** 2).mean(axis=1)) / loop.noise[0]


def reactor():
    """Three temperatures, of which the first is tracked. The plant reacts 10% faster, and its wall is 0.005 warmer."""
    model = lh.models.tubular_reactor()
    law, sensors = lh.regulator(model.system, 2, R=1).controller(), np.eye(32)[[19, 25, 31]]

    def states(rng, count):
        return rng.uniform(-1, 1, (count, 2)) * [0.05, 0.02] @ np.kron(np.eye(2), np.ones(16))

    loop, seconds = timed(lambda: lh.output_feedback(law, states, 0.02, sensors, 1e-4, track=[0]))
    errors = on_each(
        partial(set_point_errors, faster_reactor(model.system, 1.1), loop), fresh(states, FRESH), range(FRESH)
    )
    header("reactor", "order", "seconds", "states", "the largest error at each set point, over the noise")
    row("", loop.report.order, f"{seconds:.3g}", FRESH, ", ".join(f"{error:.2g}" for error in np.max(errors, axis=0)))


if __name__ == "__main__":
    warnings.simplefilter("ignore", lh.AccuracyWarning)  # the table shows a miss
    rate, names = dgemm_rate(), filter(selected, ("patch 64", "patch 4096", "cart-pole", "Ginzburg–Landau"))
    print(f"{rate / 1e9:.0f} Gflop/s")
    reported = "its report: failures, median", "the same for LQG"
    header("case", "order", *reported, "seconds", "C from Python", "µs a step", "bytes of RAM")
    designs = {name: designed(name, rate) for name in names}
    if selected("reactor"):
        reactor()
    header("case", "states that the law holds", "failures among those", "median excess")
    for name, design in designs.items():
        judge(name, *design)
