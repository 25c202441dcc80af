"""Inputs on which solvers go wrong: each is solved, or refused with its cause."""

import numpy as np
import pytest
import scipy.sparse as sp
from support import ENERGY, error

import lowrank_hinf as lh
from lowrank_hinf.numerics.runtime import memory as limits

EVERY_BACKEND = pytest.mark.parametrize("backend", ["dense", "tucker", "tt"])
HIDDEN = np.array([[4, 3], [-4.5, -3.5]]), [1, -1], [3, 2]
GOOD = {"A": -np.eye(2), "B": [1, 0], "C": [1, 1]}


def W2(A, B, C, eta, backend="dense", kind="future"):
    return ENERGY[kind](lh.PolynomialSystem(A, B, C), 2, eta, backend=backend).coefficient(2).to_dense()


@EVERY_BACKEND
def test_riccati_corner_cases_solve(backend):
    assert error(W2(*HIDDEN, 1, backend), (1 + np.sqrt(2)) * np.outer([3, 2], [3, 2])) < 1e-10
    expected = [1.28718851, 1.70140207, 0.41421356, 3.02579535, 1.32439328, 0.91017972]
    assert W2([[0, 1, 0], [0, 0, 1], [-1, -1, -1]], [0, 0, 1], [1, 1, 0], 1, backend)[
        np.triu_indices(3)
    ] == pytest.approx(expected)
    A = np.diag([1.0, -2])
    assert np.linalg.eigvals(A - np.ones((2, 2)) @ W2(A, [1, 1], [0, 1], 1, backend)).max() == pytest.approx(-1)


@EVERY_BACKEND
@pytest.mark.parametrize(
    ("matrices", "eta", "kind", "match"),
    [
        (HIDDEN, 1, "past", "mode at -0.5 is unreachable"),
        ((-HIDDEN[0], *HIDDEN[1:]), 1, "future", "not stabilisable.*0.5"),
        ((-1, 1, 1), -2, "future", "gamma.*smallest_gamma"),
        ((-1, 1, 1), -1, "future", "gamma.*smallest_gamma"),
        ((-1, 1, 1), -2, "past", "gamma.*smallest_gamma"),
        ((1, 1, 1), 0, "future", "unstable.*infinite"),
        ((1, 1, 1), -0.5, "future", "unstable.*infinite"),
        (([[0, 1], [-1, 0]], [0, 1], [1, 0]), 0, "future", "marginal"),
        (([[0, 0], [0, -1]], [1, 1], [0, 1]), 1, "future", "imaginary axis"),
    ],
)
def test_energies_that_do_not_exist(backend, matrices, eta, kind, match):
    with pytest.raises(lh.LowrankHinfError, match=match) as caught:
        W2(*matrices, eta, backend, kind)
    assert isinstance(caught.value, np.linalg.LinAlgError)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    "convert",
    [
        lambda M: M.astype(np.uint8),
        lambda M: M.astype(bool),
        lambda M: M.astype(np.float32),
        np.matrix,
        np.ndarray.tolist,
        lambda M: sp.csc_matrix(M.astype(np.uint8)),
        lambda M: M + 0j,
    ],
)
def test_other_number_types_count_as_float64(convert):
    A, B, C, F2 = np.array([[-1.0, 1], [0, -2]]), np.array([[1.0], [1]]), np.array([[1.0, 0]]), np.eye(2, 4)
    found, true = (
        lh.future_energy(lh.PolynomialSystem(A, c(B), c(C), {2: c(F2)}), 4, 0.5)([1, 2]) for c in (convert, np.array)
    )
    assert found == pytest.approx(true, rel=1e-13)


@EVERY_BACKEND
def test_degenerate_systems_solve(backend):
    assert lh.future_energy(lh.PolynomialSystem(-1, 1, 1, {2: 0, 3: 1}), 4, 0.0, backend=backend).terms(
        1
    ) == pytest.approx({2: 0.25, 3: 0, 4: 0.125}, rel=1e-4)
    assert (
        lh.future_energy(
            lh.PolynomialSystem(-np.eye(2), [1, 0], [0, 0], {2: np.ones((2, 4))}), 4, 0.5, backend=backend
        )([1, 2])
        == 0
    )
    no_input = lh.PolynomialSystem(-np.eye(2), [0, 0], [1, 0], {2: np.eye(2, 4)})
    assert lh.future_energy(no_input, 3, 0.5, backend=backend).terms([1, 0])[3] == pytest.approx(1 / 6, rel=1e-4)


@pytest.mark.parametrize(
    ("change", "match"),
    [
        ({"A": np.ones((2, 3))}, "A must be square"),
        ({"A": [[1, np.nan], [0, 1]]}, "A contains NaN"),
        ({"A": [[1, 2], [3]]}, "A must be a rectangular"),
        ({"A": "text"}, "A must hold numbers"),
        ({"B": [1, 2, 3]}, "B must have 2 rows"),
        ({"B": sp.csr_array([[1j], [0]])}, "B has complex"),
        ({"C": np.ones((2, 3))}, "C must have 2 columns"),
        ({"E": np.ones((2, 2))}, "E is singular"),
        ({"E": sp.csr_array([[1, 1], [1, 1 + 2e-16]])}, "E is singular"),
        ({"E": sp.diags([1.0, 0])}, "E is singular"),
        ({"E": np.eye(3)}, "E must have shape"),
        ({"F": [np.ones((2, 4))]}, "F must be a dict"),
        ({"F": {1: np.eye(2)}}, "degree in F"),
        ({"F": {3: np.ones((2, 4))}}, r"F\[3\] must have shape \(2, 8\)"),
        ({"F": {2: sp.csr_array([[np.inf, 0, 0, 0]] * 2)}}, r"F\[2\] contains NaN or infinite"),
        ({"F": {2: lh.SparseTerm([0], [[0, 2]], [1], (2, 2))}}, r"F\[2\] must be below 2"),
        ({"G": {1: lh.SparseTerm([0], [[0, 1]], [1], (2, 2))}}, r"G\[1\] must be below 1"),
        ({"H": {2: lh.FactoredTerm(np.eye(2), [np.eye(2)] * 2)}}, r"H\[2\] must have number of rows"),
    ],
)
def test_bad_systems(change, match):
    with pytest.raises(lh.LowrankHinfError, match=match) as caught:
        lh.PolynomialSystem(**GOOD | change)
    assert isinstance(caught.value, ValueError)


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({}, "exactly one of eta and gamma"),
        ({"eta": 1, "gamma": 2}, "exactly one"),
        ({"eta": np.nan}, "eta must be a finite"),
        ({"gamma": 0}, "gamma must be positive"),
        ({"eta": 1, "degree": 1}, "degree must be"),
        ({"eta": 1, "degree": 2.5}, "degree must be"),
        ({"eta": 1, "backend": "cp"}, "auto, dense, sparse, tt, tucker"),
        ({"eta": 1, "backend": 3}, "backend must be"),
        ({"eta": 1, "backend": lh.Tucker(states=np.ones((4, 3)))}, "states must have shape"),
        ({"eta": 1, "backend": lh.Tucker(states=np.zeros(2))}, "all zero"),
        ({"eta": 1, "backend": lh.TensorTrain(states=lambda rng, count: np.ones(2))}, "must return shape"),
    ],
)
def test_bad_calls(options, match):
    with pytest.raises(lh.InputError, match=match):
        lh.future_energy(lh.PolynomialSystem(**GOOD), **{"degree": 3} | options)


@pytest.mark.parametrize(
    ("options", "match"),
    [({"tol": 1e-17}, "rounding"), ({"tol": 0}, "between 0 and 1"), ({"rank": 0}, "rank"), ({"seed": None}, "seed")],
)
def test_bad_backend_options(options, match):
    with pytest.raises(lh.InputError, match=match):
        lh.Tucker(**options)


def test_too_large_is_refused_before_any_solve(monkeypatch, memory):
    monkeypatch.setattr("lowrank_hinf.solver.hjb.solve_quadratic.solve_riccati", None)
    system = lh.models.heat(4096).system
    for degree, backend in ((4, "dense"), (60, "dense"), (10, lh.Tucker(rank=100))):
        with pytest.raises(MemoryError, match=r"needs .* [TP]B of memory"):
            lh.future_energy(system, degree, 0.5, backend=backend)
        assert not lh.plan(system, degree, backend).fits
    memory(1e9)
    with pytest.raises(lh.TooLargeError, match="1 GB is available"):
        lh.future_energy(lh.models.heat(256).system, 4, 0.5, backend="dense")


@pytest.mark.parametrize(
    ("membership", "folder", "names"),
    [
        ("0::/job/step", "job", ("memory.max", "memory.current")),
        ("4:memory:/elsewhere", "memory", ("memory.limit_in_bytes", "memory.usage_in_bytes")),
    ],
)
def test_container_limits_count_and_the_page_cache_does_not(tmp_path, membership, folder, names):
    (tmp_path / folder).mkdir()
    for name, value in zip(names, (5000, 1000), strict=True):
        (tmp_path / folder / name).write_text(f"{value}\n")
    (tmp_path / "cgroup").write_text(membership + "\n")
    assert list(limits._cgroup_headroom(tmp_path, tmp_path / "cgroup")) == [4000]
    prefix = "total_" if folder == "memory" else ""
    (tmp_path / folder / "memory.stat").write_text(f"anon 1\n{prefix}active_file 700\n{prefix}inactive_file 20\n")
    assert list(limits._cgroup_headroom(tmp_path, tmp_path / "cgroup")) == [4720]
