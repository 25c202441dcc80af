"""Tensor trains beside Tucker, on the heat model at n = 1023. Name cases on the command line to run only those."""

from math import comb

from harness import Sines, fresh, header, isolated, peak_gb, relative_error, row, selected, timed, warm_up

import lowrank_hinf as lh

CASES = [  # the degree, tol, the backend, and a fixed rank
    (8, 1e-4, lh.Tucker, None),
    (8, 1e-4, lh.TensorTrain, None),
    (12, 1e-3, lh.TensorTrain, None),
    (12, 1e-3, lh.TensorTrain, 28),
]


def solve(degree, tol, backend, rank):
    warm_up()
    lh.future_energy(lh.models.heat(64).system, 6, 0.5, backend="tt")
    model = lh.models.heat(1024)
    states = Sines(model.nodes, 30)
    options = backend(tol, states, rank=rank)
    energy, seconds = timed(lambda: lh.future_energy(model.system, degree, 0.5, backend=options))
    peak, X = peak_gb(), fresh(states, 32)
    true, found = lh.exact_terms(model.system, X, degree, 0.5, tol=tol / 20), energy.terms(X)
    return energy.report, seconds, peak, max(relative_error(found[k], true[k]) for k in true)


if __name__ == "__main__":
    header("case", "rank", "train rank", "reported error", "check", "MB", "a packed core, MB", "seconds", "peak GB")
    for degree, tol, backend, rank in CASES:
        size = f"rank {rank}" if rank else f"tol {tol:.0e}"
        if selected(label := f"degree {degree}, {size}, {backend.name}"):
            report, seconds, peak, check = isolated(solve, degree, tol, backend, rank)
            ranks = report.rank, max(report.train_ranks.get(degree) or [0])
            sizes = (f"{size / 1e6:.3g}" for size in (report.nbytes, 8 * comb(report.rank + degree - 1, degree)))
            row(
                label,
                *ranks,
                f"{max(report.errors.values()):.0e}",
                f"{check:.0e}",
                *sizes,
                f"{seconds:.3g}",
                f"{peak:.2g}",
            )
