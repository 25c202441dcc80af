"""The table and the two figures of Corbin and Kramer (2024), with the true energy, and the past energy."""

import matplotlib.pyplot as plt
import numpy as np
from harness import RESULTS, header, row, save, warm_up

import lowrank_hinf as lh

warm_up()
figure, ((values, times, truncation), (orders, past, along)) = plt.subplots(2, 3, figsize=(14, 7), layout="constrained")
tables = {}
for degree, top in ((3, 10), (4, 7)):
    table = lh.sweep("heat", [2**j for j in range(2, top + 1)], degree, 0.5, "dense", store=RESULTS / "paper")
    n, tables[degree] = [r["n"] for r in table], {r["n"]: f"{r['energy']:.9e} ({r['seconds']:.2g} s)" for r in table}
    values.semilogx(n, [r["energy"] for r in table], "o-", label=f"degree {degree}")
    times.loglog(n, [r["seconds"] for r in table], "o-", label=f"degree {degree}")
header("n", "degree 3", "degree 4", "true")
true = {}
for n, cubic in tables[3].items():
    model = lh.models.heat(n + 1)
    true[n] = lh.optimal_trajectory(lh.future_energy(model.system, 2, 0.5), model.x0, tol=1e-9).value
    row(n, cubic, tables[4].get(n, ""), f"{true[n]:.8e}")
values.semilogx(list(true), list(true.values()), "k.", label="true")

model = lh.models.heat(8)
energy, degrees = lh.future_energy(model.system, 10, 0.5, backend="dense"), range(2, 11, 2)
header("degree, n = 7", "energy", "last term")
for k in degrees:
    row(k, f"{energy.truncate(k)(model.x0):.12e}", f"{energy.terms(model.x0)[k]:.1e}")
orders.semilogy(degrees, [abs(energy.terms(model.x0)[k]) for k in degrees], "o-", color="C2")

sizes = [0.25, 0.5, 1, 2, 3, 4, 6]
errors = {k: lh.truncation_error(energy.truncate(k), np.outer(sizes, model.x0), tol=1e-11) for k in (2, 4, 6, 8)}
header("state, n = 7", *(f"error of degree {k}" for k in errors))
for size, *found in zip(sizes, *errors.values(), strict=True):
    row(f"{size:g} x₀", *(f"{error:.1e}" for error in found))
for k, found in errors.items():
    truncation.loglog(sizes, np.abs(found), "o-", label=f"degree {k}")
truncation.set(xlabel="multiple of x₀, n = 7", ylabel="relative error against the true energy")
truncation.legend()
lh.plot_energy(energy.truncate(6), model.x0, 6 * np.linalg.norm(model.x0), ax=along, true=True)

reach = lh.sweep(
    "heat", [8, 12, 16, 24, 32, 64, 256, 1024, 4096], kind="reach", backends=lh.Tucker(1e-5), store=RESULTS / "paper"
)
whole = lh.sweep("heat", [8, 12, 16, 24, 32, 64], kind="past", backends="dense", store=RESULTS / "paper")
whole = {r["n"]: r for r in whole if r["status"] != "failed"}
header("n", "least energy that reaches C x₀", "past energy at x₀")
for r in reach:
    found = whole.get(r["n"])
    row(r["n"], f"{r['energy']:.5e}", f"{found['energy']:.3e} ({found['status']})" if found else "refused")
past.loglog([r["n"] for r in reach], [r["energy"] for r in reach], "o-", label="least energy that reaches C x₀")
past.loglog(list(whole), [abs(r["energy"]) for r in whole.values()], "o-", label="|past energy| at x₀")
past.set(xlabel="n", ylabel="to degree 4")
past.legend()
values.set(xlabel="n", ylabel="future energy at x₀")
times.set(xlabel="n", ylabel="seconds")
orders.set(xlabel="degree", ylabel="size of the term at x₀, n = 7")
values.legend()
save(figure, "paper.png")
