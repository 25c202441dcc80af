"""The cost of `balance`, and the accuracy of `reduce` on inputs that it was not given. Name cases to run only those."""

import numpy as np
from harness import dgemm_rate, header, isolated, peak_gb, relative_error, row, selected, timed, verdict, warm_up

import lowrank_hinf as lh

EXTRAPOLATED = [[10.2110, 21.7575], [3.62925, 4.96828]]  # the heat model's σ² at 131,072 elements, from exact ones
TIMES = np.linspace(0, 10, 201)
OTHERS = [
    lambda t: np.sin(0.6 * t),
    lambda t: 0.6 * (1 - np.cos(2 * t)),
    lambda t: np.sin(1.3 * t) / 2 + np.tanh(t) / 2,
]
# The weights of the four inputs, the output, the amplitude, the order, and the gain that is asked for.
BURGERS = {
    "first quarter to third": ([1, 0, 0, 0], 2, 0.5, 3, 3),
    "all quarters to first": ([1, 1, 1, 1], 0, 0.1, 5, 100),
}


def chain():
    duffing = lh.models.duffing_chain(32).system
    system = lh.PolynomialSystem(duffing.A, np.eye(64)[:, 32:], np.eye(64)[:32], duffing.F)
    balanced, seconds = timed(lambda: lh.balance(system, 4, 0.0), 3)
    return balanced.report, seconds, peak_gb()


def heat(modes):
    warm_up()
    lh.balance(lh.models.heat(256).system, 4, 0.5, 2, backend="tucker")
    system = lh.models.heat(2**17).system
    if not modes:
        return timed(lambda: lh.future_energy(system, 4, 0.5, backend="tucker"))[1]
    balanced, seconds = timed(lambda: lh.balance(system, 4, 0.5, modes))
    return balanced.report, seconds, peak_gb(), np.abs(balanced.sigma_squared[:2, ::2] / EXTRAPOLATED - 1).max()


def burgers(name):
    weights, output, size, order, gain = BURGERS[name]
    whole = lh.models.burgers(4096).system
    system = lh.PolynomialSystem(whole.A, whole.B @ weights, whole.C[output], whole.F, whole.E)
    model = lh.reduce(system, order, lambda t: size * (np.sin(t) + (1 - np.exp(-t)) / 2))
    linear, gains = lh.reduce(system, order, method="linear"), []
    for shape in OTHERS:
        true, ours, theirs = (
            lh.simulate(s, np.zeros(s.n), (0, 10), t_eval=TIMES, inputs=lambda t, u=shape: size * u(t)).outputs
            for s in (system, model.system, linear.system)
        )
        gains.append(relative_error(theirs, true) / relative_error(ours, true))
    report, missed = model.report, ", MISSED" * bool(min(gains) < gain)
    errors = ", ".join(f"{error:.1e}" for error in report.errors.values())
    found = f"{', '.join(f'{g:.3g}' for g in gains)} (target {gain}{missed})"
    row(name, order, report.method, errors, found, f"{report.seconds:.3g}", f"{report.speedup:.2g}")


if __name__ == "__main__":
    header("balance, degree 4", "modes", "error", "seconds", "time", "peak GB")
    if selected("chain"):
        rate, (report, seconds, peak) = dgemm_rate(), isolated(chain)
        cost = f"{verdict(seconds * rate / 1e11, 3)} s at 100 Gflop/s"
        row(
            "Duffing chain, n = 64",
            len(report.mode_errors),
            f"{report.errors[4]:.0e}",
            f"{seconds:.2g}",
            cost,
            verdict(peak, 1),
        )
    if selected("heat"):
        one, (report, seconds, peak, distance) = isolated(heat, 0), isolated(heat, 6)
        error = f"{max(report.errors.values()):.0e}; {distance:.0e} from the extrapolation"
        row(
            "heat, n = 131,071",
            6,
            error,
            f"{seconds:.3g}",
            f"{verdict(seconds / one, 3)} future energies",
            verdict(peak, 4),
        )
    header(
        "reduce, Burgers, n = 4095",
        "order",
        "kept",
        "linear, gramians, manifold",
        "gain on three other inputs",
        "seconds",
        "speed-up",
    )
    for name in filter(selected, BURGERS):
        burgers(name)
