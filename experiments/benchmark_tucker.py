"""Accuracy and cost of the Tucker backend. Name cases on the command line to run only those."""

import numpy as np
from counting import COUNTS, counted
from harness import (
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

TABLE = {2**17: 7.298527e-2, 2**20: 7.298553e-2}  # degree 4 at x0, extrapolated in 1 / elements from exact values
CASES = [
    ("heat", 1024, 4, 0.5, 1e-6, 32),
    ("heat", 256, 4, 0.5, 1e-5, 32),
    ("heat", 2**17, 4, 0.5, 1e-5, 4),
    ("heat", 2**20, 4, 0.5, 1e-4, 0),
    ("allen_cahn_2d", 160, 4, 1.0, 1e-4, 4),
    ("burgers", 4097, 5, 0.5, 1e-4, 16),
    ("heat", 4096, 6, 0.5, 1e-4, 16),
]


def compressed_run(name, elements, degree, eta, backend, tol, checks):
    """One compressed solve, and its error against `exact_terms` on `checks` fresh states."""
    warm_up()
    model, states = model_and_states(name, elements)
    options = backend(tol=tol, states=states)
    for _ in range(2 if elements < 300 and name == "heat" else 1):
        energy, seconds, counts = counted(
            lambda: lh.future_energy(model.system, degree, eta, backend=options), model.system.n
        )
    run = {"report": energy.report, "seconds": seconds, "peak": peak_gb(), "value": energy(model.x0), "true": np.nan}
    run["counts"] = counts
    if checks:
        X = fresh(states, checks)
        true, found = lh.exact_terms(model.system, X, degree, eta, tol=tol / 20), energy.terms(X)
        run["true"] = max(relative_error(found[k], true[k]) for k in true)
        batches = [slice(start, start + 32) for start in range(0, checks, 32)]
        run["worst"] = max(relative_error(found[k][batch], true[k][batch]) for k in true for batch in batches)
    return run


def dense(elements):
    warm_up()
    model = lh.models.heat(elements)
    energy, seconds = timed(lambda: lh.future_energy(model.system, 4, 0.5, backend="dense"))
    return energy(model.x0), seconds


def against_target(elements, run, seconds):
    if elements == 1024:
        return f"rank {verdict(run['report'].rank, 60)}"
    if elements == 256:
        value, slow = isolated(dense, elements)
        return f"{verdict(run['seconds'] / slow, 0.05)} of dense; {abs(run['value'] / value - 1):.0e} from it at x0"
    notes = [f"{abs(run['value'] / TABLE[elements] - 1):.0e} from the table at x0"] if elements in TABLE else []
    if elements == 2**20 and 2**17 in seconds:
        notes += [
            f"{verdict(run['seconds'] / seconds[2**17], 12)} times the row above",
            f"{verdict(run['peak'], 16)} GB",
        ]
    return "; ".join(notes)


def solves():
    header("case", "rank", "reported error", "feedback", "against exact_terms", COUNTS, "seconds", "peak GB", "targets")
    seconds = {}
    for name, elements, degree, eta, tol, checks in CASES:
        n = (elements + 1) ** 2 if name == "allen_cahn_2d" else elements - 1
        if selected(label := f"{name}, n = {n}, degree {degree}, tol {tol:.0e}"):
            run = isolated(compressed_run, name, elements, degree, eta, lh.Tucker, tol, checks)
            report, seconds[elements] = run["report"], run["seconds"]
            errors = [f"{max(found.values()):.1e}" for found in (report.errors, report.feedback_errors)]
            true = f"{run['true']:.1e} ({checks} states)" if checks else ""
            row(
                label,
                report.rank,
                *errors,
                true,
                run["counts"],
                f"{run['seconds']:.3g}",
                f"{run['peak']:.2g}",
                against_target(elements, run, seconds),
            )


def baseline():
    """The quartic term in the basis of W₂'s leading eigenvectors, projected in the mass inner product."""
    from lowrank_hinf.numerics.kronecker.packed import solve_packed
    from lowrank_hinf.numerics.tensors.packed_algebra import PackedAlgebra
    from lowrank_hinf.solver.hjb.equation import Equation
    from lowrank_hinf.solver.hjb.recursion import higher_terms
    from lowrank_hinf.solver.hjb.solve_quadratic import solve_quadratic
    from lowrank_hinf.solver.hjb.subspace import Subspace

    model, states = model_and_states("heat", 1024)
    system, X = model.system, fresh(states, 32)
    true, quadratic = lh.exact_terms(system, X, 4, 0.5)[4], solve_quadratic(Equation(system, "future", 0.5), 1e-14)
    eigenvectors = np.linalg.svd(quadratic.factor.Z, full_matrices=False)[0]
    header("heat, n = 1023: rank", "eigenvectors of W₂", "our basis")
    for rank in (10, 20, 30, 40):
        V = eigenvectors[:, :rank]
        space = Subspace.project(quadratic, V, V @ np.linalg.inv(V.T @ system.E @ V)).in_schur_form()
        ((_, core),) = higher_terms(quadratic.equation, space, PackedAlgebra(rank), solve_packed, 4)
        ours = lh.future_energy(system, 4, 0.5, backend=lh.Tucker(rank=rank, states=states)).terms(X)[4]
        row(rank, *(f"{relative_error(found, true):.0e}" for found in (core.values(X @ system.E @ space.W) / 2, ours)))


if __name__ == "__main__":
    solves()
    if selected("baseline"):
        baseline()
