"""The output error of the three methods of `reduce` against the order, on the inputs that it is given."""

import warnings
from concurrent.futures import ProcessPoolExecutor

import matplotlib.pyplot as plt
import numpy as np
from harness import header, row, save
from threadpoolctl import threadpool_limits

import lowrank_hinf as lh

ORDERS = [2, 3, 4, 6, 8]
# The model, eta, the weights of its inputs, the output, the amplitude, and the end of the simulation.
CASES = {
    "Burgers": (lh.models.burgers(48), 0.0, [1, 1, 1, 1], 0, 0.1, 8),
    "heat": (lh.models.heat(48), 0.0, [0, 1, 0, 0], 1, 0.2, 6),
    "Duffing chain": (lh.models.duffing_chain(8), 0.0, [1, 0], 0, 3.0, 6),
    "Allen–Cahn": (lh.models.allen_cahn_2d(6), 1.0, [1], 4, 0.2, 3),
}


def errors(name, order):
    model, eta, weights, output, size, end = CASES[name]
    whole = model.system
    system = lh.PolynomialSystem(whole.A, whole.B @ weights, whole.C[output], whole.F, whole.E)
    with warnings.catch_warnings(action="ignore", category=lh.AccuracyWarning), threadpool_limits(1):
        try:
            return lh.reduce(system, order, lambda t: size * (np.sin(t) + np.tanh(t) / 2), (0, end), eta).report.errors
        except lh.LowrankHinfError:  # the order is above the numerical rank
            return dict.fromkeys(("linear", "gramians", "manifold"), np.nan)


if __name__ == "__main__":
    figure, axes = plt.subplots(1, len(CASES), figsize=(13, 3.4), sharey=True, layout="constrained")
    header("model", "method", *ORDERS)
    with ProcessPoolExecutor(2) as pool:
        for ax, name in zip(axes, CASES, strict=True):
            found = list(pool.map(errors, [name] * len(ORDERS), ORDERS))
            for number, method in enumerate(found[0]):
                values = np.array([each[method] for each in found])
                ax.semilogy(
                    ORDERS, np.where(np.isfinite(values), values, np.nan), "o-", color=f"C{number}", label=method
                )
                ax.plot(
                    np.array(ORDERS)[np.isinf(values)], np.full(np.isinf(values).sum(), 3.0), "x", color=f"C{number}"
                )
                row(name, method, *(f"{value:.0e}" for value in values))
            ax.set(title=name, xlabel="order")
    axes[0].set_ylabel("output error (× blew up)")
    axes[0].legend()
    save(figure, "reduction.png")
