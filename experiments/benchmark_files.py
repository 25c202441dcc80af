"""Time and memory of the readers, at a usual size and at ten times that, beside the library that each relies on."""

import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp
from harness import header, row, timed

import lowrank_hinf as lh
from lowrank_hinf.files.tables import read_table


def measured(read):
    seconds = timed(read, 2)[1]
    tracemalloc.start()
    read()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{seconds:.2g} s, {peak / 1e6:.0f} MB"


def cases(folder, scale):
    """For each: its name, its largest file, our reader, and the library's."""
    rng, n = np.random.default_rng(0), 40_000 * scale
    A = sp.diags_array([rng.standard_normal(n - abs(k)) for k in range(-2, 3)], offsets=range(-2, 3), format="csc")
    matrices = {"A": A, "B": sp.eye_array(n, 1, format="csc"), "C": sp.eye_array(1, n, format="csc")}
    for name, matrix in matrices.items():
        scipy.io.mmwrite(folder / f"{name}.mtx", matrix)
    mtx, mat, plain, noted = (folder / name for name in ("A.mtx", "model.mat", "plain.csv", "noted.csv"))
    scipy.io.savemat(mat, matrices, do_compression=True)
    np.savetxt(plain, rng.standard_normal((1000 * scale, 100)), delimiter=",")
    noted.write_text(plain.read_text().replace("\n", ",baseline\n"))
    yield "Matrix Market", mtx, lambda: lh.load_system(mtx), lambda: scipy.io.mmread(mtx)
    yield "MATLAB v7", mat, lambda: lh.load_system(mat), lambda: scipy.io.loadmat(mat)
    yield (
        "a plain table",
        plain,
        lambda: read_table(plain, lambda columns: columns.values),
        lambda: np.loadtxt(plain, delimiter=","),
    )
    yield "a table with notes", noted, lambda: read_table(noted, lambda columns: columns.values), None


if __name__ == "__main__":
    header("file", "MB", "ours", "SciPy or NumPy, reading alone")
    for scale in (1, 10):
        with tempfile.TemporaryDirectory() as folder:
            for name, path, ours, theirs in cases(Path(folder), scale):
                row(name, f"{path.stat().st_size / 1e6:.3g}", measured(ours), measured(theirs) if theirs else "")
