"""A sweep beside one solve, and an energy under jax.jit beside our own. Name cases to run only those."""

import numpy as np
from hard_models import shear_flow
from harness import header, row, selected, timed, verdict, warm_up

import lowrank_hinf as lh

DEGREES = 2, 3, 4
ETAS = 1.0, 0.8, 0.5, 0.2, 0.1
BATCH = 10_000
SWEPT = {
    "heat, n = 32,767": lambda: lh.models.heat(2**15),
    "Allen–Cahn, n = 25,921": lambda: lh.models.allen_cahn_2d(160),
    "shear flow, n = 10,000": shear_flow,
}
COMPILED = {
    "dense, n = 31, degree 4": (32, 4, lh.Dense()),
    "Tucker, n = 1023, degree 4": (1024, 4, lh.Tucker()),
    "Tucker, n = 1023, degree 6": (1024, 6, lh.Tucker()),
    "sparse, n = 1023, degree 8": (1024, 8, lh.SparseTucker(1e-3)),
    "train, n = 1023, degree 6": (1024, 6, lh.TensorTrain()),
}


def sweeps():
    header("sweep of 15 cases", "one solve, seconds", "the sweep", "ratio", "largest error")
    for name, build in SWEPT.items():
        if selected(f"sweep {name}"):
            model = build()
            _, single = timed(lambda m=model: lh.future_energy(m.system, max(DEGREES), ETAS[0], backend="tucker"))
            table, seconds = timed(lambda m=model: lh.sweep(m, degrees=DEGREES, etas=ETAS, backends="tucker"))
            error = max(case["error"] for case in table)
            row(name, f"{single:.3g}", f"{seconds:.3g}", verdict(seconds / single, 4), f"{error:.0e}")


def in_jax():
    import jax

    jax.config.update("jax_enable_x64", True)
    header(f"{BATCH:,} states of heat", "ours, seconds", "under jit", "ratio", "relative difference")
    for name, (elements, degree, backend) in COMPILED.items():
        model = lh.models.heat(elements)
        energy = lh.future_energy(model.system, degree, 0.5, backend=backend)
        X = model.x0 * np.random.default_rng(0).uniform(0.9, 1.1, (BATCH, model.system.n))
        function, states = jax.jit(lh.adapters.arrays.to_function(energy, jax.numpy)), jax.numpy.asarray(X)
        true, ours = timed(lambda energy=energy, X=X: energy(X), 3)
        found, theirs = timed(lambda function=function, X=states: function(X).block_until_ready(), 4)
        row(name, f"{ours:.3g}", f"{theirs:.3g}", verdict(theirs / ours, 3), f"{abs(found / true - 1).max():.0e}")


if __name__ == "__main__":
    warm_up()
    sweeps()
    if selected("jax"):
        in_jax()
