"""The table and the two figures of Corbin and Kramer (2024), and convergence in the degree, and the past energy."""

import matplotlib.pyplot as plt
from harness import RESULTS, header, row, save, warm_up

import lowrank_hinf as lh

warm_up()
figure, ((values, times), (orders, past)) = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
tables = {}
for degree, top in ((3, 10), (4, 7)):
    table = lh.sweep("heat", [2**j for j in range(2, top + 1)], degree, 0.5, "dense", store=RESULTS / "paper")
    n, tables[degree] = [r["n"] for r in table], {r["n"]: f"{r['energy']:.9e} ({r['seconds']:.2g} s)" for r in table}
    values.semilogx(n, [r["energy"] for r in table], "o-", label=f"degree {degree}")
    times.loglog(n, [r["seconds"] for r in table], "o-", label=f"degree {degree}")
header("n", "degree 3", "degree 4")
for n, cubic in tables[3].items():
    row(n, cubic, tables[4].get(n, ""))

model = lh.models.heat(8)
energy, degrees = lh.future_energy(model.system, 10, 0.5, backend="dense"), range(2, 11, 2)
header("degree, n = 7", "energy", "last term")
for k in degrees:
    row(k, f"{energy.truncate(k)(model.x0):.12e}", f"{energy.terms(model.x0)[k]:.1e}")
orders.semilogy(degrees, [abs(energy.terms(model.x0)[k]) for k in degrees], "o-", color="C2")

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
