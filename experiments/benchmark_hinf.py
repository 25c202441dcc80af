"""The game and `hinf_controller`: accuracy on random plants, and cost. Name cases to run only those.

The peer on the rod is python-control's `hinfsyn`, which needs Slycot. It is stopped once the target is met twice over.
"""

import multiprocessing
import warnings

import hinf_reference as reference
import numpy as np
import scipy.linalg
from harness import dgemm_rate, header, row, selected, timed, verdict, warm_up

import lowrank_hinf as lh


def rod(elements):
    """The heat model, made unstable."""
    heat = lh.models.heat(elements).system
    return lh.PolynomialSystem(heat.A + 0.25 * heat.E, heat.B, heat.C, heat.F, heat.E)


def random_plants():
    limits, norms, warned = [], [], 0
    for seed in range(200):
        plant, system, options = reference.random_plant(seed)
        K = lh.hinf_controller(system, **options)
        limits.append(abs(K.report.limit / reference.limit(plant) - 1))
        norms.append(abs(K.gamma / reference.norm(plant, K, options["noise"]) - 1))
        warned += not K.report.converged
    row(
        "200 random plants",
        f"the limits differ by {max(limits):.0e} at most, and the norms by {max(norms):.0e}; {warned} warn",
    )


def game():
    system = lh.models.heat(100_004).system
    limit = lh.smallest_gamma(system, "regulator", disturbances=[1])
    found, seconds = timed(lambda: lh.regulator(system, 4, disturbances=[1], gamma=1.5 * limit, backend="tucker"))
    _, base = timed(lambda: lh.regulator(system, 4, backend="tucker"))
    error = max(found.report.errors.values())
    row(
        "a game of degree 4 on heat, n = 100,003",
        f"{seconds:.3g} s, error {error:.0e}; {verdict(seconds / base, 2)} regulators",
    )


def described(K):
    return f"order {K.report.order}, norm {K.gamma:.5g} for the limit {K.report.limit:.5g}"


def peer(pipe):
    import control

    system = rod(204)
    A, B = (np.linalg.solve(system.E.toarray(), M) for M in (system.A.toarray(), system.B))
    C, zero, one = system.C, np.zeros((4, 4)), np.eye(4)
    D = np.vstack([scipy.linalg.block_diag(np.zeros((4, 8)), one), np.hstack([zero, one, zero])])
    plant = control.ss(A, np.hstack([B, 0 * B, B]), np.vstack([C, 0 * C, C]), D)
    pipe.send("started")
    found, seconds = timed(lambda: control.hinfsyn(plant, 4, 4))
    pipe.send((found[2], seconds))


def against_peer():
    K, seconds = timed(lambda: lh.hinf_controller(rod(204)), 2)
    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.get_context("spawn").Process(target=peer, args=(theirs,))
    process.start()
    ours.recv()
    gamma, slow = ours.recv() if ours.poll(100 * seconds) else (None, 100 * seconds)
    process.kill()
    beside = f"hinfsyn takes {slow:.3g} s, for {gamma:.5g}" if gamma else "hinfsyn was stopped"
    row("the rod, n = 203", f"{described(K)}; {seconds:.3g} s; {beside}; {verdict(seconds / slow, 0.02)} of its time")


if __name__ == "__main__":
    warnings.simplefilter("ignore", lh.AccuracyWarning)
    warm_up()
    header("case", "result")
    if selected("random"):
        random_plants()
    if selected("game"):
        game()
    if selected("1-D"):
        K, seconds = timed(lambda: lh.hinf_controller(rod(100_004)))
        row(
            "the rod, n = 100,003",
            f"{described(K)}; {seconds:.3g} s; {verdict(seconds * dgemm_rate() / 1e11, 60)} at 100 Gflop/s",
        )
    if selected("2-D"):
        system = lh.models.allen_cahn_2d(320).system
        K, seconds = timed(lambda: lh.hinf_controller(system))
        base = timed(lambda: lh.future_energy(system, 4, 1.0, backend="tucker"))[1]
        row("Allen–Cahn, n = 103,041", f"{described(K)}; {seconds:.3g} s; {verdict(seconds / base, 2)} Tucker solves")
    if selected("hinfsyn"):
        against_peer()
