"""Dense against Tucker and tensor trains: the error of the energy against its size, on a rod of 39 states.

At degree 6 the dense solution is still at hand there, and is the truth. The errors are at smooth states that no
compressed solve has seen.
"""

import matplotlib.pyplot as plt
import numpy as np

import lowrank_hinf as lh

DEGREE, TOLERANCES = 6, [1e-1, 1e-2, 1e-3, 1e-4]
model = lh.models.heat(elements=40)


def smooth(rng, count):
    k = np.arange(1, 13)
    return (rng.standard_normal((count, 12)) / k**2) @ np.sin(np.outer(k, model.nodes * np.pi / 30))


fresh = smooth(np.random.default_rng(1), 100)
dense = lh.future_energy(model.system, DEGREE, eta=0.5, backend="dense")
true = dense.terms(fresh)[DEGREE]

figure, ax = plt.subplots(layout="constrained")
errors = {}
print(f"{'backend':8}{'tol':>7}{'rank':>6}{'reported':>10}{'true':>9}{'bytes':>9}")
for backend in (lh.Tucker, lh.TensorTrain):
    sizes, errors[backend.name] = [], []
    for tol in TOLERANCES:
        energy = lh.future_energy(model.system, DEGREE, eta=0.5, backend=backend(tol, smooth))
        error = np.linalg.norm(energy.terms(fresh)[DEGREE] - true) / np.linalg.norm(true)
        report, size = energy.report, energy.coefficient(DEGREE).nbytes
        print(f"{backend.name:8}{tol:7.0e}{report.rank:6}{report.errors[DEGREE]:10.1e}{error:9.1e}{size:9}")
        sizes.append(size)
        errors[backend.name].append(error)
    ax.loglog(sizes, errors[backend.name], "o-", label=backend.__name__)
ax.axvline(dense.coefficient(DEGREE).nbytes, color="0.5", linestyle=":", label="dense")
ax.set(xlabel=f"bytes of the coefficient of degree {DEGREE}", ylabel="relative error at fresh states")
ax.legend()
plt.show()
