"""The whole cost of a solve at degree 4, on the default states unless stated. Name cases to run only those.

RADI is the time that pyMOR's RADIRiccatiSolver takes in the same run for the Riccati equation alone, at 1e-10. It is
stopped once the target is met by a tenth, and at least a minute. The beam needs the SLICOT file
beam.mat, whose path the environment variable BEAM gives.
"""

import multiprocessing
import os
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from counting import COUNTS, counted
from hard_models import LowModes, brusselator, finite_element_cube, fitzhugh_nagumo, membrane, network, shear_flow
from harness import dgemm_rate, header, isolated, peak_gb, row, selected, timed, verdict, warm_up

import lowrank_hinf as lh


def string(masses, springs):
    """The Duffing chain with light damping, and with its cubic term in the springs or in the foundation."""
    chain, identity = lh.models.duffing_chain(masses).system, sp.eye_array(masses)
    K = -chain.A[masses:, :masses]
    A = sp.block_array([[None, identity], [-K, -0.02 * identity - 1e-4 * K]], format="csr")
    cubic = lh.FactoredTerm(-sp.eye_array(2 * masses, masses, k=-masses), [sp.eye_array(masses, 2 * masses)] * 3)
    return lh.PolynomialSystem(A, chain.B, chain.C, chain.F if springs else {3: cubic})


def beam():
    linear = lh.load_system(os.environ["BEAM"])
    identity = sp.eye_array(linear.n)
    return lh.PolynomialSystem(linear.A, linear.B, linear.C, {3: lh.FactoredTerm(-0.01 * identity, [identity] * 3)})


def random_transport(n):
    """x' = -x + (P x - Q x) ∘ (0.5 + R x) for random permutations, with four point inputs and outputs."""
    rng, identity = np.random.default_rng(0), sp.eye_array(n, format="csr")
    P, Q, R = (identity[rng.permutation(n)] for _ in range(3))
    points = np.eye(n)[:: n // 4]
    return lh.PolynomialSystem(0.5 * (P - Q) - identity, points.T, points, {2: lh.FactoredTerm(identity, [P - Q, R])})


def hard(build, insulated=None):
    """With `insulated`, on the 16 lowest modes of the mesh."""
    return Case(lambda: build().system, states=None if insulated is None else lambda: LowModes(build(), insulated))


class Case(NamedTuple):
    """The targets are in RADI or in seconds at 100 Gflop/s, and in GB."""

    system: Callable
    eta: float = 1.0
    tol: float = 1e-4
    radi: float | None = None
    seconds: float | None = None
    gb: float | None = None
    states: Callable | None = None


CASES = {
    "heat, n = 131,071": Case(lambda: lh.models.heat(2**17).system, 0.5, 1e-5, radi=0.6, gb=1.5),
    "heat, n = 1,048,575": Case(lambda: lh.models.heat(2**20).system, 0.5, seconds=35, gb=4),
    "Allen–Cahn, n = 25,921": Case(lambda: lh.models.allen_cahn_2d(160).system, radi=1),
    "Allen–Cahn, n = 103,041": Case(lambda: lh.models.allen_cahn_2d(320).system, tol=1e-5, radi=0.25, gb=4),
    "Allen–Cahn, n = 1,002,001": Case(lambda: lh.models.allen_cahn_2d(1000).system, seconds=90, gb=6),
    "Allen–Cahn, n = 4,004,001": Case(lambda: lh.models.allen_cahn_2d(2000).system, seconds=480, gb=16),
    "cube, n = 13,824": Case(lambda: lh.models.reaction_diffusion_3d(24).system, radi=1),
    "cube, n = 103,823": Case(lambda: lh.models.reaction_diffusion_3d(47).system, seconds=20, gb=2),
    "cube, n = 1,000,000": Case(lambda: lh.models.reaction_diffusion_3d(100).system, seconds=150, gb=5),
    "cube with a mass matrix, n = 1,000,000": Case(lambda: finite_element_cube(100).system, seconds=300, gb=10),
    "shear flow, low modes": hard(shear_flow, False)._replace(radi=3),
    "Brusselator, low modes": hard(brusselator, True)._replace(radi=3),
    "shear flow, default": hard(shear_flow)._replace(seconds=30),
    "Brusselator, default": hard(brusselator)._replace(seconds=30),
    "FitzHugh–Nagumo, default": hard(fitzhugh_nagumo)._replace(seconds=30),
    "membrane, default": hard(membrane)._replace(seconds=30),
    "network, default": hard(network)._replace(seconds=30),
    "string, cubic foundation": Case(lambda: string(300, False), seconds=12, gb=1),
    "string, cubic springs": Case(lambda: string(300, True), seconds=12, gb=1),
    "beam": Case(beam, 0.5, seconds=40, gb=1),
}


def solve(name):
    warm_up()
    warnings.simplefilter("ignore", lh.AccuracyWarning)  # the table shows why the search stopped
    case = CASES[name]
    system, backend = case.system(), lh.Tucker(case.tol, case.states and case.states())
    energy, seconds, counts = counted(lambda: lh.future_energy(system, 4, case.eta, backend=backend), system.n)
    planned = lh.plan(system, 4, lh.Tucker(rank=energy.report.rank)).nbytes / 1e9
    return energy.report, seconds, counts, peak_gb(), planned


def radi(name, pipe):
    from pymor.core.logger import set_log_levels
    from pymor.solvers.matrix_equations.equations import RiccatiEquation
    from pymor.solvers.matrix_equations.radi import RADIRiccatiSolver

    set_log_levels({"pymor": "WARN"})
    s, eta = CASES[name][0](), CASES[name][1]
    E = None if s.E is None else s.E.tocsc()
    equation = RiccatiEquation.from_matrices(s.A.tocsc(), E, np.sqrt(eta) * s.B, s.C, trans=True)
    pipe.send("started")
    pipe.send(timed(lambda: RADIRiccatiSolver(radi_tol=1e-10).solve(equation))[1])


def against_radi(name, seconds, target):
    context, limit = multiprocessing.get_context("spawn"), max(60, 1.1 * seconds / min(1, target))
    ours, theirs = context.Pipe()
    process = context.Process(target=radi, args=(name, theirs))
    process.start()
    theirs.close()
    ours.recv()
    finished = ours.poll(limit)
    ratio = seconds / (ours.recv() if finished else limit)
    process.kill()
    return f"{'' if finished else 'below '}{verdict(ratio, target)} RADI"


def switch():
    """The time of `auto` on a model that does not compress, and the part of it that the dense solve takes."""
    warm_up()
    solve, starts = lh.Dense.solve, []
    lh.Dense.solve = lambda self, problem: starts.append(time.perf_counter()) or solve(self, problem)
    energy, seconds = timed(lambda: lh.future_energy(random_transport(400), 4, 1.0))
    dense, peak = time.perf_counter() - starts[0], peak_gb()
    return energy.report.backend, seconds, dense, peak, max(energy.check(np.sin(np.arange(400))).values())


if __name__ == "__main__":
    header("case", "rank", "reported error", COUNTS, "seconds", "time", "peak GB", "plan, GB")
    for name, (*_, in_radi, in_seconds, in_gb, _) in CASES.items():
        if selected(name) and (name != "beam" or "BEAM" in os.environ):
            rate, (report, seconds, counts, peak, planned) = dgemm_rate(), isolated(solve, name)
            if in_radi:
                cost = against_radi(name, seconds, in_radi)
            else:
                cost = f"{verdict(seconds * rate / 1e11, in_seconds)} s at 100 Gflop/s"
            memory = verdict(peak, in_gb) if in_gb else f"{peak:.2g}"
            row(
                name,
                report.rank,
                f"{max(report.errors.values()):.1e} ({report.stop})",
                counts,
                f"{seconds:.3g}",
                cost,
                memory,
                f"{planned:.2g}",
            )
    if selected("random transport"):
        backend, seconds, dense, peak, error = isolated(switch)
        row(
            "random transport, n = 400",
            backend,
            f"{error:.0e}",
            "",
            f"{seconds:.3g}",
            f"{verdict(seconds / dense, 1.4)} dense",
            f"{peak:.2g}",
            "",
        )
