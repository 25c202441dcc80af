"""A cost on the whole state beside one on nine outputs, and two flows. Name cases to run only those.

The cylinder wake needs the file of examples/cylinder_wake.py, whose path the environment variable CYLINDER gives.
"""

import os
import runpy
from pathlib import Path

import scipy.io
import scipy.sparse as sp
from counting import COUNTS, counted
from harness import dgemm_rate, header, isolated, peak_gb, row, save, selected, timed, verdict, warm_up

import lowrank_hinf as lh

EXAMPLE = Path(__file__).parents[1] / "examples/cavity_flow.py"
CAVITY_TARGETS = {26: (90, 3), 80: (90, 3), 158: (600, 12)}  # by cells: seconds at 100 Gflop/s, and GB


def weights(system):
    """The integrals of z² and of z⁴, the second by the quadrature of the model's cubic term."""
    cubic = system.F[3]
    quadrature = sp.csr_array(-cubic.L.sum(axis=0)[None])
    return {"Q": system.E, "q": {4: lh.FactoredTerm(quadrature, [cubic.factors[0]] * 4)}}


def allen_cahn(elements, whole):
    warm_up()
    system = lh.models.allen_cahn_2d(elements).system
    cost = weights(system) if whole else {}
    value, seconds, counts = counted(lambda: lh.regulator(system, 4, **cost, backend="tucker"), system.n)
    return value.report, seconds, counts, peak_gb()


def closed_loop():
    model = lh.models.allen_cahn_2d(48)
    value = lh.regulator(model.system, 4, **weights(model.system), backend=lh.Tucker(states=model.x0))
    header("Allen–Cahn, n = 2401: start", "cost under degree 1", "under degree 3")
    for size in (1, 3, 5):
        runs = [lh.simulate(model.system, size * model.x0, (0, 8), value.controller(k), rtol=1e-5) for k in (1, 3)]
        row(f"{size} x₀", *(f"{run.cost:.5g}" for run in runs))


def flow(cells, simulated):
    warm_up()
    example = runpy.run_path(str(EXAMPLE))
    cavity, building = timed(lambda: example["Cavity"](cells))
    value, seconds, counts = counted(lambda: example["solve"](cavity), cavity.system.n)
    peak = peak_gb()
    if simulated:
        runs, figure = example["compare"](cavity, value)
        save(figure, "cavity.png")
        print(f"n = {cavity.system.n}:", ", ".join(f"{name} {run.cost:.4e}" for name, run in runs.items()))
    return cavity.system.n, value.report, building, seconds, counts, peak


def whole_state(elements):
    (_, few, few_counts, _), (report, seconds, counts, peak) = (
        isolated(allen_cahn, elements, whole) for whole in (False, True)
    )
    ranks = f"{report.ranks[2]}, {report.rank}"
    errors = f"{report.errors[2]:.0e}, {report.errors[4]:.0e}"
    times = f"{few:.3g} ({few_counts})", f"{seconds:.3g} ({counts})", verdict(seconds / few, 2)
    row(f"n = {(elements + 1) ** 2:,}", ranks, errors, *times, verdict(peak, 8))


def cavity(cells):
    rate = dgemm_rate()
    n, report, building, seconds, counts, peak = isolated(flow, cells, cells < 30)
    error = max(report.errors.values())
    most_seconds, most_gb = CAVITY_TARGETS[cells]
    cost = verdict(seconds * rate / 1e11, most_seconds)
    row(n, report.rank, f"{error:.0e}", counts, f"{building:.2g}", f"{seconds:.3g}", cost, verdict(peak, most_gb))


def cylinder_wake():
    warm_up()
    data = scipy.io.loadmat(os.environ["CYLINDER"])
    design = runpy.run_path(str(EXAMPLE.with_name("cylinder_wake.py")))["design"]
    (*_, value), seconds, counts = counted(lambda: design(data), data["A"].shape[0])
    report = value.report
    header("cylinder wake: rank", "error", COUNTS, "with steady state and poles", "regulator", "peak GB")
    error = max(report.errors.values())
    row(report.rank, f"{error:.0e}", counts, f"{seconds:.3g}", verdict(report.seconds, 30), f"{peak_gb():.2g}")


if __name__ == "__main__":
    seconds = "seconds (factorisations; columns)"
    header("Allen–Cahn", "ranks", "errors", f"nine outputs: {seconds}", "whole state", "time ratio", "peak GB")
    for elements in (160, 320):
        if selected(f"n = {(elements + 1) ** 2:,}"):
            whole_state(elements)
    if selected("closed loop"):
        closed_loop()
    times = "steady state, seconds", "solve", "at 100 Gflop/s"
    header("cavity: velocities", "rank", "error", COUNTS, *times, "peak GB")
    for cells in CAVITY_TARGETS:
        if selected(f"cavity {cells}"):
            cavity(cells)
    if selected("cylinder") and "CYLINDER" in os.environ:
        isolated(cylinder_wake)
