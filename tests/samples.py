"""A sample of each file that a release writes, and what it reads back from them.

Run this file on a release to pin it: ``python tests/samples.py FOLDER``.
"""

import json
import sys
from pathlib import Path

import numpy as np

import lowrank_hinf as lh


def systems():
    """The second is in units far apart, and has every optional part."""
    plain = lh.models.f8_aircraft().system
    A, E = [[-4, 4e-3, 0], [-2e3, -1, 1e3], [0, -1e-3, -2]], np.diag([1, 2, 1])
    F, H = {2: lh.SparseTerm([0], [[0, 1]], [1e-3], (3, 3))}, {2: lh.SparseTerm([0], [[0, 0]], [0.5], (1, 3))}
    return plain, lh.PolynomialSystem(A, [1, 0, 1], [1, 0, 0], F, E, H=H, D=0.1, J=[1, 0, -1])


def write(folder):
    plain, general = systems()
    for suffix in ("npz", "mat"):
        lh.save_system(plain, folder / f"system.{suffix}")
        lh.save_system(general, folder / f"general_system.{suffix}")
    cubic = lh.PolynomialSystem([[0, 1], [-1, 0]], [0, 1], F={3: lh.SparseTerm([1], [[0, 0, 0]], [-3], (2, 2))})
    plant = lh.NonlinearSystem.from_function(lambda x, u: [x[1], np.sin(x[0]) + u[0] * np.cos(x[0] / 2)], 2, 1)
    lh.save_system(plant, folder / "plant.npz")
    lh.save_system(plant, folder / "plant.mat")
    law = lh.fit_controller(value := lh.regulator(plant, 2), [[2, 0], [1, 1]], limits=(-3, 4))
    K = lh.hinf_controller(rod := lh.models.heat(8).system, disturbances=[1], sensors=np.eye(7)[[1, 5]], noise=[0.1, 2])
    generalised = lh.PolynomialSystem(-1, [[1, 1]], [[1], [0], [1]], D=[[0.5, 0.2], [0, 1], [1, 0.3]])
    standard = lh.hinfsyn(generalised, measurements=1, controls=1)
    sparse = lh.future_energy(plain, 5, 1.0, backend="sparse")
    results = {
        "plant_energy": value,
        "plant_controller": law,
        "game": lh.regulator(rod, 4, R=np.diag([1, 2, 3]), disturbances=[1], gamma=20.0),
        "output_feedback": lh.output_feedback(law, [[1, 0], [0, 1]], 0.1, np.eye(2), [1e-3, 1e-2], track=[0], tol=0.9),
        "hinf": K,
        "hinf_sampled": K.sampled(0.05),
        "hinfsyn": standard,
        "hinfsyn_sampled": standard.sampled(0.01),
        "sparse": sparse,
        "sparse_controller": lh.fit_controller(sparse, [[0.2, 0, 0], [0, 0.2, 0.2]]),  # where the series wins
        "sparse_output_feedback": lh.output_feedback(sparse.controller(), [[0.1, 0, 0]], 0.05, np.eye(3), tol=0.9),
        "future": lh.future_energy(plain, 4, 1.0),
        "train": lh.future_energy(plain, 4, 1.0, backend=lh.TensorTrain(rank=2)),
        "general": lh.past_energy(general, 3, 0.5),
        "dual": lh.dual_past_energy(general, 3, 0.5),
        "reach": lh.reach_energy(general, 3, 0.5),
        "regulator": lh.regulator(plain, 3, np.diag([1, 2, 3]), 0.5, [0.1, 0, 0], r={1: [[0.1, 0, 0]]}),
        "balancing": lh.balance(plain, 3, 1.0),
        "reduced": lh.reduce(general, 1, np.sin, (0, 2), degree=3, method="manifold"),
        "steady": lh.reduce(lh.models.heat(8).system, 2, method="linear", match_dc=True),
        "controller": lh.fit_controller(lh.future_energy(cubic, 4, 1.0), [[0.1, 2], [0.3, -1]], limits=(-2, 3)),
    }
    for name, result in results.items():
        result.save(folder / f"{name}.h5")
    stored_sweep(folder / "store")


def stored_sweep(store):
    return lh.sweep({"heat": "heat", "own": systems()[1]}, 8, 3, 0.5, ["auto", lh.Tucker(1e-3)], store=store)


def point(size):
    return np.cos(np.arange(1.0, size + 1)) / 10


def read(path):
    """Numbers that depend on all that the file holds."""
    if path.suffix != ".h5":
        return _of_system(lh.load_system(path))
    result = lh.load_result(path)
    if hasattr(result, "sampled"):
        matrices = [*result.A.ravel(), *result.B.ravel(), *result.C.ravel(), *result.D[result.D != 0]]
        return [*matrices, result.gamma, result.sampled(0.01).gamma]
    if hasattr(result, "start"):
        running, reference = result.start(), [0.1] if getattr(result, "track", None) else None
        inputs = [running.step(k * point(len(result.noise)), reference) for k in (1, 2, np.nan, 3)]
        return [*np.ravel(inputs), *running.estimate, result.period, *result.noise, result.report.seconds]
    if hasattr(result, "jacobian"):
        x, report = point(result.system.n), result.report
        inputs = result(np.outer([1, 10, 1e3, -1e3], x)).ravel()
        return [float(number) for number in (*inputs, *result.jacobian(x).ravel(), report.mean, report.seconds)]
    found = [*result.report.errors.values(), result.report.seconds]
    if isinstance(result, lh.Energy):
        x = point(result.coefficient(2).shape[0])
        found += [*result.terms(x).values(), *result.feedback(x), result.hjb_residual(x)]
    elif hasattr(result, "decode"):
        x = result.decode(point(result.system.n))
        found += [*x, *result.encode(point(len(x))), *_of_system(result.system)]
    else:
        found += [*result.sigma_squared.ravel(), *result.hankel_values, *result.state(point(result.modes))]
    return [float(number) for number in found]


def _of_system(system):
    return [float(term) for term in lh.future_energy(system, 4, 1.0).terms(point(system.n)).values()]


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir()
    write(folder)
    values = {path.name: read(path) for path in sorted(folder.iterdir()) if path.is_file()}
    (folder / "values.json").write_text(json.dumps(values, indent=1) + "\n")
