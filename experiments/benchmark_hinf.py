"""The game, `hinf_controller` and `hinfsyn`: accuracy on random plants, and cost. Name cases to run only those.

The peer is python-control's `hinfsyn`, which needs Slycot. On the rod it is stopped once the target is met twice over.
"""

import multiprocessing
import warnings
from collections import Counter
from types import SimpleNamespace

import hinf_reference as reference
import hinfsyn_reference
import numpy as np
import scipy.linalg
from harness import dgemm_rate, header, row, selected, timed, verdict, warm_up

import lowrank_hinf as lh

AGREEMENT = 1e-4
PATIENCE = 10  # seconds for the peer on a plant of up to eight states, with the start of its process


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


def peer_design(plant):
    """Its gamma and its controller's matrices, or None if it raises, as its own objects cannot be pickled."""
    import control

    try:
        K, _, gamma, _ = control.hinfsyn(control.ss(*plant[:4]), plant.measurements, plant.controls)
    except ArithmeticError:
        return None
    return gamma, SimpleNamespace(A=K.A, B=K.B, C=K.C, D=K.D)


def judged(limit, peer, plain, mixed):
    """How the peer's gamma stands to our limit. If they differ, the textbook's conditions on the plain plant decide."""
    if peer is None:
        return "raises"
    gamma, K = peer
    if abs(gamma / limit - 1) <= AGREEMENT:
        return "agrees"
    if abs(hinfsyn_reference.limit(plain) / limit - 1) > AGREEMENT:
        return "differs, and OURS IS WRONG"
    if gamma > limit:
        return "is above the limit"
    is_missed = hinfsyn_reference.norm(mixed, K) > (1 + AGREEMENT) * gamma
    return "is below the limit, and its controller misses it" if is_missed else "differs, and OURS IS WRONG"


def general_plants():
    limits, norms, warned = [], [], 0
    verdicts = {"plain": Counter(), "mixed": Counter()}
    context = multiprocessing.get_context("spawn")
    pool = context.Pool(1)
    for seed in range(200):
        plain, mixed = hinfsyn_reference.random_plant(seed)
        K = lh.hinfsyn(*mixed.arguments)
        limits.append(abs(K.report.limit / hinfsyn_reference.limit(plain) - 1))
        norms.append(abs(K.gamma / hinfsyn_reference.norm(mixed, K) - 1))
        warned += not K.report.converged
        for units, plant in (("plain", plain), ("mixed", mixed)):
            try:
                peer = pool.apply_async(peer_design, (plant,)).get(PATIENCE)
            except multiprocessing.TimeoutError:
                verdicts[units]["hangs"] += 1
                pool.terminate()
                pool = context.Pool(1)
            else:
                verdicts[units][judged(K.report.limit, peer, plain, plant)] += 1
    pool.terminate()
    row(
        "200 random plants with a full D",
        f"the limits differ from the textbook's by {max(limits):.0e} at most, and the norms from a grid's by "
        f"{max(norms):.0e}; {warned} warn",
    )
    for units, counts in verdicts.items():
        row(f"Slycot on them, in {units} units", "; ".join(f"{count} × {what}" for what, count in counts.most_common()))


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
    if selected("full D"):
        general_plants()
    if selected("game"):
        game()
    if selected("1-D"):
        K, seconds = timed(lambda: lh.hinf_controller(rod(100_004)))
        row(
            "the rod, n = 100,003",
            f"{described(K)}; {seconds:.3g} s; {verdict(seconds * dgemm_rate() / 1e11, 60)} at 100 Gflop/s",
        )
        arguments = hinfsyn_reference.weighted_rod(rod(100_004))
        K, weighted = timed(lambda: lh.hinfsyn(*arguments))
        row(
            "the same with eight weights", f"{described(K)}; {weighted:.3g} s; {verdict(weighted / seconds, 2)} of that"
        )
    if selected("2-D"):
        system = lh.models.allen_cahn_2d(320).system
        K, seconds = timed(lambda: lh.hinf_controller(system))
        base = timed(lambda: lh.future_energy(system, 4, 1.0, backend="tucker"))[1]
        row("Allen–Cahn, n = 103,041", f"{described(K)}; {seconds:.3g} s; {verdict(seconds / base, 2)} Tucker solves")
    if selected("hinfsyn"):
        against_peer()
