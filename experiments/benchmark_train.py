"""Tensor trains beside Tucker and `auto`, over three seeds. Name cases on the command line to run only those."""

import numpy as np
from harness import (
    dgemm_rate,
    fresh,
    header,
    isolated,
    model_and_states,
    peak_gb,
    relative_error,
    row,
    selected,
    timed,
    verdict,
    warm_up,
)

import lowrank_hinf as lh
from lowrank_hinf.backends.auto import Auto

SEEDS, CHECKS, BATCH = range(3), 64, 32
CASES = [  # model, degree, tol, one given state or the sines, other backends, and the targets in seconds and GB
    ("heat", 8, 1e-4, "sines", ["tucker"], None, None),
    ("heat", 10, 1e-4, "one state", [], 100, 2),
    ("heat", 10, 1e-4, "sines", ["tucker", "auto"], None, None),
    ("heat", 12, 1e-3, "sines", [], 300, 4),
    ("heat", 16, 1e-3, "sines", [], 600, 8),
    ("burgers", 7, 1e-3, "sines", ["tucker"], None, None),
]


def problem(name, which):
    """The system, its states of interest, and those to check it on."""
    model, sines = model_and_states(name, 1024 + (name == "burgers"))
    hump = np.exp(-(((model.nodes - 11) / 3) ** 2))
    return (model.system, sines, fresh(sines, CHECKS)) if which == "sines" else (model.system, hump, hump[None])


def solve(name, degree, tol, which, backend, seed):
    warm_up()
    lh.future_energy(lh.models.heat(64).system, 6, 0.5, backend="tt")
    system, states, X = problem(name, which)
    options = {"tol": tol, "states": states, "seed": seed}
    chosen = Auto(options) if backend == "auto" else {"tt": lh.TensorTrain, "tucker": lh.Tucker}[backend](**options)
    energy, seconds = timed(lambda: lh.future_energy(system, degree, 0.5, backend=chosen))
    return {"report": energy.report, "seconds": seconds, "peak": peak_gb(), "terms": energy.terms(X)}


def spread(values, digits=".3g"):
    return " to ".join(dict.fromkeys(f"{value:{digits}}" for value in (min(values), max(values))))


if __name__ == "__main__":
    header(
        "case",
        "backend",
        "rank",
        "largest train rank",
        "reported error",
        "check",
        "worst batch",
        "MB",
        "seconds",
        "peak GB",
    )
    for name, degree, tol, which, others, most_seconds, most_gb in CASES:
        if not selected(label := f"{name}, degree {degree}, {which}, tol {tol:.0e}"):
            continue
        (system, _, X), rate = problem(name, which), dgemm_rate()
        true = lh.exact_terms(system, X, degree, 0.5, tol=tol / 20)
        runs = {backend: [] for backend in ("tt", *others)}
        for seed in SEEDS:  # in turn, so that a slow spell of the machine hits all alike
            for backend, found in runs.items():
                found.append(isolated(solve, name, degree, tol, which, backend, seed))
        for backend, found in runs.items():
            reports, batches = [run["report"] for run in found], [slice(j, j + BATCH) for j in range(0, len(X), BATCH)]
            checks, worst = (
                [
                    max(relative_error(run["terms"][k][part], true[k][part]) for k in true for part in parts)
                    for run in found
                ]
                for parts in ([slice(None)], batches)
            )
            seconds, peak = [run["seconds"] for run in found], max(run["peak"] for run in found)
            target = f"; {verdict(max(seconds) * rate / 1e11, most_seconds)} at 100 Gflop/s" if most_seconds else ""
            row(
                label, backend, spread([r.rank for r in reports]),
                spread([max(r.train_ranks.get(degree) or [0]) for r in reports]),
                spread([max(r.errors.values()) for r in reports], ".0e"), spread(checks, ".0e"), f"{max(worst):.0e}",
                spread([r.nbytes / 1e6 for r in reports]), spread(seconds) + target,
                verdict(peak, most_gb) if most_gb else f"{peak:.2g}",
            )  # fmt: skip
