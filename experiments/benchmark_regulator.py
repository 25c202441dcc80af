"""A cost on the whole state beside one on nine outputs, and the cavity flow. Name cases to run only those."""

import runpy
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from harness import dgemm_rate, header, isolated, peak_gb, row, save, selected, timed, verdict, warm_up

import lowrank_hinf as lh

EXAMPLE = Path(__file__).parents[1] / "examples/cavity_flow.py"


def weights(system):
    """The integrals of z² and of z⁴, the second by the quadrature of the model's cubic term."""
    cubic = system.F[3]
    quadrature = sp.csr_array(-cubic.L.sum(axis=0)[None])
    return {"Q": system.E, "q": {4: lh.FactoredTerm(quadrature, [cubic.factors[0]] * 4)}}


def allen_cahn(elements, whole):
    warm_up()
    system = lh.models.allen_cahn_2d(elements).system
    cost = weights(system) if whole else {}
    value, seconds = timed(lambda: lh.regulator(system, 4, **cost, backend="tucker"))
    return value.report, seconds, peak_gb()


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
    value, seconds = timed(lambda: example["solve"](cavity))
    peak = peak_gb()
    if simulated:
        runs, figure = example["compare"](cavity, value)
        save(figure, "cavity.png")
        print(f"n = {cavity.system.n}:", ", ".join(f"{name} {run.cost:.4e}" for name, run in runs.items()))
    return cavity.system.n, value.report, building, seconds, peak


if __name__ == "__main__":
    header("Allen–Cahn", "nine outputs, seconds", "whole state: ranks", "errors", "seconds", "time ratio", "peak GB")
    for elements in (160, 320):
        if selected(name := f"n = {(elements + 1) ** 2:,}"):
            (_, few, _), (report, seconds, peak) = (isolated(allen_cahn, elements, whole) for whole in (False, True))
            ranks, errors = f"{report.ranks[2]}, {report.rank}", f"{report.errors[2]:.0e}, {report.errors[4]:.0e}"
            row(name, f"{few:.3g}", ranks, errors, f"{seconds:.3g}", verdict(seconds / few, 4), verdict(peak, 8))
    if selected("closed loop"):
        closed_loop()
    if selected("cavity 26, cavity 51"):
        rate = dgemm_rate()
        found = [isolated(flow, cells, cells < 30) for cells in (26, 51) if selected(f"cavity {cells}")]
        header(
            "cavity: velocities", "rank", "error", "steady state, seconds", "solve", "both at 100 Gflop/s", "peak GB"
        )
        for n, report, building, seconds, peak in found:
            cost, error = verdict((building + seconds) * rate / 1e11, 300), np.max(list(report.errors.values()))
            row(n, report.rank, f"{error:.0e}", f"{building:.2g}", f"{seconds:.3g}", cost, verdict(peak, 8))
