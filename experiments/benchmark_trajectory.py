"""The cost of `optimal_trajectory` at tol 1e-6 from a degree-2 energy. Name cases to run only those.

The peer is Radau collocation with three stages in CasADi, solved by IPOPT with exact sparse Hessians. It gets the
horizon and the cost to go that we use, graded intervals, a simulation under a feedback as its first guess, and the
fewest intervals that reach 1e-6. Only its solve is timed, not the building of its problem. It needs CasADi.
"""

import multiprocessing

import numpy as np
import scipy.sparse as sp
from control_models import OSCILLATOR_WEIGHTS, oscillator
from harness import header, isolated, peak_gb, row, selected, timed, verdict, warm_up

import lowrank_hinf as lh

TOL, INTERVALS, GRADING = 1e-6, (8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384), (1, 2, 3)


def case(name):
    """The energy, the state and the limits."""
    if name == "oscillator":
        return lh.regulator(oscillator(), 2, **OSCILLATOR_WEIGHTS), np.array([1.17881511, -3.03497067]), (-1, 1)
    model = lh.models.heat(name + 1)
    return lh.future_energy(model.system, 2, 1.0, backend="tucker"), 6 * model.x0, None


def ours(name):
    warm_up()
    energy, x, limits = case(name)
    lh.optimal_trajectory(*case(127)[:2], tol=1e-2)
    best, seconds = timed(lambda: lh.optimal_trajectory(energy, x, limits=limits), 5 if len(x) < 1000 else 1)
    return best.value, best.report, seconds, peak_gb()


def collocation(name, intervals, power, horizon):
    """IPOPT's value and the time of its solve."""
    import casadi as ca

    energy, start, limits = case(name)
    system, (n, m) = energy.system, energy.system.B.shape

    def matrix(M):
        return ca.DM(sp.csc_matrix(M))

    x, u = ca.SX.sym("x", n), ca.SX.sym("u", m)
    if name == "oscillator":
        cubic, cost = ca.vertcat(0, -2 * x[0] ** 2 * x[1]), ca.bilin(OSCILLATOR_WEIGHTS["Q"], x, x) + 4 * u**2
        seen, y, mass = ca.SX(0, 1), ca.SX.sym("y", 0), ca.DM.eye(n)
    else:  # the outputs are unknowns too, which keeps the Hessian sparse
        y, term, mass = ca.SX.sym("y", system.outputs), system.F[3], matrix(system.E)
        cubic = matrix(term.L) @ (matrix(term.factors[0]) @ x) ** 3
        cost = ca.sumsqr(y) + ca.sumsqr(u)
        seen = matrix(system.C) @ x
    at_node = ca.Function("node", [x, u, y], [matrix(system.A) @ x + cubic + matrix(system.B) @ u, cost / 2, seen - y])
    nodes = ca.collocation_points(3, "radau")
    slopes, _, weights = ca.collocation_coeff(nodes)
    edges = horizon * np.linspace(0, 1, intervals + 1) ** power
    X, U, Y = (ca.MX.sym("z", size, 3 * intervals) for size in (n, m, y.numel()))
    forces, costs, misses = at_node.map(3 * intervals)(X, U, Y)
    equations, total = [ca.vec(misses)], 0
    for k, h in enumerate(np.diff(edges)):
        span = slice(3 * k, 3 * k + 3)
        equations.append(
            ca.vec(mass @ ca.horzcat(X[:, 3 * k - 1] if k else start, X[:, span]) @ slopes - h * forces[:, span])
        )
        total += h * costs[:, span] @ weights
    core, factors = energy.coefficient(2).to_tensorly()
    end = ca.MX.sym("end", len(core))
    equations.append(end - factors[0].T @ X[:, -1])
    problem = {
        "x": ca.vertcat(*map(ca.vec, (X, U, Y)), end),
        "f": total + ca.bilin(core, end, end) / 2,
        "g": ca.vertcat(*equations),
    }
    options = {"expand": n < 200, "print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-8}}
    solver = ca.nlpsol("solver", "ipopt", problem, options)
    times = np.minimum((edges[:-1, None] + np.outer(np.diff(edges), nodes)).ravel(), horizon)
    linear = energy.controller()
    law = (lambda x: np.clip(linear(x), *limits)) if limits else (lambda x: 6 * linear(x))
    run = lh.simulate(system, start, (0, horizon), law, t_eval=times, rtol=1e-4)
    guess = np.concatenate(
        [run.states.ravel(), run.inputs.ravel(), run.outputs[:, : y.numel()].ravel(), np.zeros(len(core))]
    )
    bound = np.full(len(guess), np.inf)
    bound[X.numel() : X.numel() + U.numel()] = limits[1] if limits else np.inf
    found, seconds = timed(lambda: solver(x0=guess, lbx=-bound, ubx=bound, lbg=0, ubg=0), 3 if n < 20 else 1)
    return float(found["f"]), seconds


def peer_setting(name):
    """The fewest intervals with which some grading reaches `TOL`, on a horizon that leaves 1e-4 of the state."""
    energy, x, limits = case(name)
    best = lh.optimal_trajectory(energy, x, limits=limits, tol=1e-9)
    horizon = best.t[np.flatnonzero(energy(best.states) > 1e-4 * best.value)[-1]]
    for intervals in INTERVALS:
        for power in GRADING:
            if abs(collocation(name, intervals, power, horizon)[0] / best.value - 1) <= TOL:
                return intervals, power, horizon


def against_peer(name, target, setting):
    value, report, seconds, peak = isolated(ours, name)
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        theirs, their_seconds = pool.apply(collocation, (name, *setting))
    peer = f"{their_seconds:.3g} s on {setting[0]} intervals, {abs(theirs / value - 1):.0e} from ours"
    row(
        name,
        f"{report.error:.0e}",
        report.sweeps,
        f"{seconds:.3g}",
        peer,
        verdict(seconds / their_seconds, target),
        f"{peak:.2g}",
    )


def allen_cahn():
    warm_up()
    lh.optimal_trajectory(*case(127)[:2], tol=1e-2)
    model = lh.models.allen_cahn_2d(160)
    energy, solve = timed(lambda: lh.future_energy(model.system, 4, 1.0, backend="tucker"))
    best, seconds = timed(lambda: lh.optimal_trajectory(energy.truncate(2), 8 * model.x0))
    return best.report, seconds, solve, peak_gb()


if __name__ == "__main__":
    header("case", "error", "sweeps", "seconds", "beside it", "ratio", "peak GB")
    if selected("oscillator"):
        against_peer("oscillator", 4, peer_setting("oscillator"))
    sizes = {n: target for n, target in {11: 2, 127: 0.04, 511: 0.01}.items() if selected(f"heat {n}.")}
    setting = peer_setting(11) if sizes else None  # the time scales that matter do not depend on the mesh
    for n, target in sizes.items():
        against_peer(n, target, setting)
    if selected("scaling"):
        (_, _, base, _), (_, report, seconds, peak) = isolated(ours, 4095), isolated(ours, 40959)
        beside = f"{base:.3g} s at n = 4,095"
        row(
            "heat, n = 40,959",
            f"{report.error:.0e}",
            report.sweeps,
            f"{seconds:.3g}",
            beside,
            verdict(seconds / base, 15),
            verdict(peak, 3),
        )
    if selected("Allen–Cahn"):
        report, seconds, solve, peak = isolated(allen_cahn)
        beside = f"{solve:.3g} s for Tucker at degree 4"
        row(
            "Allen–Cahn, n = 25,921",
            f"{report.error:.0e}",
            report.sweeps,
            f"{seconds:.3g}",
            beside,
            verdict(seconds / solve, 3),
            verdict(peak, 4),
        )
