"""The error of the top term against size and time: our backends, and a dense solve followed by tensorly."""

import matplotlib.pyplot as plt
import numpy as np
import tensorly.decomposition
from harness import fresh, model_and_states, relative_error, save, timed, warm_up

import lowrank_hinf as lh


def decomposed(tensor, X, rank, train):
    """Values, bytes and seconds of tensorly's decomposition of the full quartic tensor."""
    if train:
        found, seconds = timed(
            lambda: tensorly.decomposition.tensor_train(tensor, [1, rank, 2 * rank, rank, 1], svd="randomized_svd")
        )
        nbytes = sum(core.nbytes for core in found.factors)
    else:
        found, seconds = timed(
            lambda: tensorly.decomposition.tucker(
                tensor, [rank] * 4, n_iter_max=2, svd="randomized_svd", random_state=0
            )
        )
        nbytes = found.core.nbytes + found.factors[0].nbytes
    return np.einsum("ijkl,si,sj,sk,sl->s", found.to_tensor(), X, X, X, X, optimize="optimal") / 2, nbytes, seconds


warm_up()
figure, axes = plt.subplots(2, 2, figsize=(10, 7), sharey=True, layout="constrained")
for name, (by_size, by_time) in zip(("heat", "burgers"), axes, strict=True):
    model, states = model_and_states(name, 64)
    X, system = fresh(states, 32), model.system
    dense, dense_seconds = timed(lambda s=system: lh.future_energy(s, 4, 0.5, backend="dense"), 2)
    true, tensor, curves = dense.terms(X)[4], dense.coefficient(4).to_dense(), {}
    for label, backend in (("Tucker", lh.Tucker), ("tensor train", lh.TensorTrain)):
        energies = [lh.future_energy(system, 4, 0.5, backend=backend(tol, states)) for tol in 10.0 ** -np.arange(2, 8)]
        curves[label] = [(e.terms(X)[4], e.coefficient(4).nbytes, e.report.seconds) for e in energies]
    for label, train in (("dense, then tensorly's Tucker", False), ("dense, then tensorly's train", True)):
        runs = [decomposed(tensor, X, rank, train) for rank in (5, 10, 20, 40)]
        curves[label] = [(values, nbytes, seconds + dense_seconds) for values, nbytes, seconds in runs]
    for ax, column, exact in ((by_size, 1, dense.coefficient(4).nbytes), (by_time, 2, dense_seconds)):
        for label, points in curves.items():
            errors = [relative_error(point[0], true) for point in points]
            ax.loglog([point[column] for point in points], errors, "s--" if "dense" in label else "o-", label=label)
        ax.axvline(exact, color="gray", linestyle=":", label="dense (exact)")
        ax.set(xlabel="bytes of the quartic coefficient" if column == 1 else "seconds", title=f"{name}, n = 63")
    by_size.set_ylabel("relative error on smooth states")
figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
save(figure, "accuracy.png")
