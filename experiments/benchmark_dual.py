"""The dual past energy beside the future energy of the same model, on their default states.

Name cases on the command line to run only those. On the heat model, the least energy that reaches the outputs TARGET is
compared with its value on that mesh, extrapolated from exact ones.
"""

import numpy as np
from harness import header, isolated, peak_gb, row, selected, timed, verdict, warm_up

import lowrank_hinf as lh

TARGET, EXTRAPOLATED = [0.05, 0.02, -0.02, -0.05], (3.15743e-2, -2.5034e-4)
# The model, its elements, the degree, eta, the backend, and whether the dual is held to a target.
CASES = {
    "heat, n = 127, dense": ("heat", 128, 4, 0.5, lh.Dense(), True),
    "heat, n = 131,071, Tucker": ("heat", 2**17, 4, 0.5, lh.Tucker(), True),
    "Allen–Cahn, n = 103,041, Tucker": ("allen_cahn_2d", 320, 4, 1.0, lh.Tucker(), True),
    "Burgers, n = 4096, degree 6, Tucker": ("burgers", 4097, 6, 0.5, lh.Tucker(), False),
    "heat, n = 1023, degree 8, train": ("heat", 1024, 8, 0.5, lh.TensorTrain(1e-3), False),
    "heat, n = 1,048,575, Tucker": ("heat", 2**20, 4, 0.5, lh.Tucker(), True),
}


def solve(case, function):
    warm_up()
    name, elements, degree, eta, backend, _ = CASES[case]
    model = getattr(lh.models, name)(elements)
    energy, seconds = timed(lambda: function(model.system, degree, eta, backend=backend), 3 if elements < 200 else 1)
    return energy.report, seconds, peak_gb(), energy.terms(TARGET if function is lh.reach_energy else model.x0)


if __name__ == "__main__":
    header(
        "case", "future: rank, error, s, GB", "dual: rank, error, s, GB", "time ratio", "memory ratio", "future at x0"
    )
    for case, (*_, held) in CASES.items():
        if selected(case):
            future, dual = (isolated(solve, case, function) for function in (lh.future_energy, lh.dual_past_energy))
            cells = [f"{r.rank}, {max(r.errors.values()):.1e}, {s:.3g}, {gb:.2g}" for r, s, gb, _ in (future, dual)]
            ratios = [verdict(dual[j] / future[j], 1.5) if held else f"{dual[j] / future[j]:.2g}" for j in (1, 2)]
            row(case, *cells, *ratios, f"{sum(future[3].values()):.7e}")
    if selected("reach"):
        report, seconds, peak, terms = isolated(solve, "heat, n = 131,071, Tucker", lh.reach_energy)
        distance = np.abs(np.array([terms[2], terms[4]]) / EXTRAPOLATED - 1).max()
        print(
            f"\nreach, n = 131,071: rank {report.rank}, error {max(report.errors.values()):.1e}, {seconds:.3g} s, ",
            end="",
        )
        print(f"{peak:.2g} GB, {verdict(distance, 1e-4)} from the extrapolation")
