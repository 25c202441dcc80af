"""Time and size against n at degree 4, and against the degree at n = 255, on the heat model's default states.

Finished cases are kept in experiments/results, so an interrupted run resumes.
"""

import matplotlib.pyplot as plt
from harness import RESULTS, save, warm_up

import lowrank_hinf as lh

BACKENDS = {"dense": lh.Dense(), "Tucker": lh.Tucker(tol=1e-3), "tensor train": lh.TensorTrain(tol=1e-3)}
SIZES = {
    "dense": [2**j for j in range(4, 9)],
    "Tucker": [4**j for j in range(2, 9)],
    "tensor train": [4**j for j in range(2, 9)],
}
DEGREES = {"dense": [2, 4], "Tucker": [2, 4, 6, 8], "tensor train": [2, 4, 6, 8]}

warm_up()
figure, axes = plt.subplots(2, 2, figsize=(10, 6.5), sharex="col", layout="constrained")
for label, backend in BACKENDS.items():
    for column, (key, sizes, degrees) in enumerate((("n", SIZES[label], 4), ("degree", 256, DEGREES[label]))):
        table = lh.sweep("heat", sizes, degrees, 0.5, {label: backend}, store=RESULTS / "scaling")
        print(table)
        rows = [row for row in table if row["status"] == "ok"]
        for ax, quantity, unit in zip(axes[:, column], ("seconds", "nbytes"), ("seconds", "bytes"), strict=True):
            ax.plot([row[key] for row in rows], [row[quantity] for row in rows], "o-", label=label)
            ax.set(yscale="log", xscale="log" if key == "n" else "linear", ylabel=unit)
axes[0, 0].set_title("heat, degree 4, tol 1e-3")
axes[0, 1].set_title("heat, n = 255, tol 1e-3")
axes[1, 0].set_xlabel("n")
axes[1, 1].set_xlabel("degree")
axes[0, 0].legend()
save(figure, "scaling.png")
