"""Accuracy and cost of the tensor-train backend. Name cases on the command line to run only those."""

from harness import compressed_run, header, isolated, row, selected, verdict

import lowrank_hinf as lh

CASES = [
    ("heat", 1024, 8, lh.Tucker, 1e-4, None),
    ("heat", 1024, 8, lh.TensorTrain, 1e-4, None),
    ("heat", 1024, 10, lh.Tucker, 1e-4, None),
    ("heat", 1024, 10, lh.TensorTrain, 1e-4, 2),
    ("heat", 1024, 12, lh.TensorTrain, 1e-2, 4),
    ("burgers", 1025, 7, lh.TensorTrain, 1e-3, 2),
]

if __name__ == "__main__":
    header(
        "case",
        "rank",
        "train ranks at the top degree",
        "reported error",
        "against exact_terms on 128 states (worst 32)",
        "MB",
        "seconds",
        "peak GB",
    )
    runs = {}
    for name, elements, degree, backend, tol, memory in CASES:
        if selected(label := f"{name}, n = {elements - 1}, degree {degree}, {backend.name}, tol {tol:.0e}"):
            run = runs[degree, backend.name] = isolated(compressed_run, name, elements, degree, 0.5, backend, tol, 128)
            report, peak = run["report"], verdict(run["peak"], memory) if memory else f"{run['peak']:.2g}"
            ranks = " ".join(map(str, report.train_ranks.get(degree, ())))
            errors = f"{max(report.errors.values()):.1e}", f"{run['true']:.1e} ({run['worst']:.0e})"
            row(label, report.rank, ranks, *errors, f"{report.nbytes / 1e6:.3g}", f"{run['seconds']:.3g}", peak)
    if {(8, "tucker"), (8, "tt")} <= set(runs):
        train, tucker = runs[8, "tt"], runs[8, "tucker"]
        size, time = train["report"].nbytes / tucker["report"].nbytes, train["seconds"] / tucker["seconds"]
        print(f"\nTrain over Tucker at degree 8: size {verdict(size, 0.1)}, time {verdict(time, 1)}")
