"""Users' model files: every format and naming, and what is refused."""

import gzip
import struct
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from support import SHARED, needs_shared, random_matrices
from test_systems import term_forms

import lowrank_hinf as lh
from lowrank_hinf.files.sources import open_variables
from lowrank_hinf.numerics.runtime.checks import dense
from lowrank_hinf.plants.systems.fingerprint import fingerprint

A, B, C, F = random_matrices(0, 4, m=2)
E, G1, H2 = np.eye(4) + 0.1, np.arange(32.0).reshape(4, 8), np.ones((2, 16))
LINEAR = {"A": A, "B": B, "C": C}


def cell(*entries):
    out = np.empty((1, len(entries)), object)
    for j, entry in enumerate(entries):
        out[0, j] = entry
    return out


def save_v73(path, variables):
    def put(group, name, value):
        if isinstance(value, dict):
            item, label = group.create_group(name), "struct"
            for field, inner in value.items():
                put(item, field, inner)
        elif sp.issparse(value):
            item, label, value = group.create_group(name), "double", sp.csc_array(value)
            item.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            item.update({"data": value.data, "ir": value.indices.astype("u8"), "jc": value.indptr.astype("u8")})
        elif isinstance(value, str):
            item, label = (
                group.create_dataset(name, data=np.frombuffer(value.encode("utf-16-le"), "u2")[:, None]),
                "char",
            )
        elif np.asarray(value).dtype == object:
            refs = [[put(group.file.require_group("#refs#"), f"{name}{j}", v).ref] for j, v in enumerate(value[0])]
            item, label = group.create_dataset(name, data=np.array(refs, h5py.ref_dtype)), "cell"
        else:
            item, label = group.create_dataset(name, data=np.atleast_2d(value).T), "double"
        item.attrs["MATLAB_class"] = np.bytes_(label)
        return item

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


WRITERS = {"v5": scipy.io.savemat, "v7": lambda p, v: scipy.io.savemat(p, v, do_compression=True), "v7.3": save_v73}
CELLS = {"f": cell(A, sp.csc_array(F[2]), F[3]), "g": cell(B, G1), "h": cell(C, H2)}
NAMED = {**LINEAR, "F2": sp.csc_array(F[2]), "F3": F[3], "G1": G1, "H2": H2}


def loaded(tmp_path, variables, writer="v7", **options):
    WRITERS[writer](tmp_path / "model.mat", variables)
    return lh.load_system(tmp_path / "model.mat", **options)


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize(
    "variables",
    [
        CELLS | {"M": E, "m": 2, "note": "text"},
        NAMED | {"E": E, "D": np.zeros((2, 2)), "a": 3.0, "x0": np.ones(4)},
        {name.lower(): value for name, value in (NAMED | {"E": E}).items()},
        {"sys": NAMED | {"M": E}, "options": {"tol": 1e-3}},
        {"model": CELLS | {"E": E}},
    ],
    ids=["cells", "named", "lower case", "struct", "cells in a struct"],
)
def test_matlab_layouts(tmp_path, writer, variables):
    system = loaded(tmp_path, variables, writer)
    found = [system.A, system.B, system.C, system.E, system.F[2], system.F[3], system.G[1], system.H[2]]
    assert all(np.array_equal(dense(M), true) for M, true in zip(found, [A, B, C, E, F[2], F[3], G1, H2], strict=True))
    assert sp.issparse(system.F[2])


def test_small_number_types_and_vectors(tmp_path):
    system = loaded(
        tmp_path,
        {"A": A.astype("f4"), "B": np.array([1, 0, 200, 0], "u1"), "C": sp.csc_array(np.eye(1, 4, dtype=bool))},
    )
    assert system.A.dtype == system.B.dtype == system.C.dtype == np.float64
    assert system.B[:, 0].tolist() == [1, 0, 200, 0] and system.C.toarray().tolist() == [[1, 0, 0, 0]]


@pytest.mark.parametrize(
    ("extra", "names", "letter", "expected"),
    [
        ({"H": F[2]}, None, "F", F[2]),
        ({"N": F[2]}, None, "F", F[2]),
        ({"H": H2}, None, "H", H2),
        ({"N": G1[:, :4], "B": B[:, :1]}, None, "G", G1[:, :4]),
        ({"N": cell(G1[:, ::2], G1[:, 1::2])}, None, "G", G1),
        ({"N1": G1[:, ::2], "N2": G1[:, 1::2]}, None, "G", G1),
        ({"N": G1.reshape(4, 4, 2)}, None, "G", G1),
        ({"N": G1}, {"G1": "N"}, "G", G1),
        ({"H": F[2], "C": A}, {"H2": "H"}, "H", F[2]),
        ({"H": F[2], "N": G1}, {"N": None}, "F", F[2]),
    ],
)
def test_h_and_n(tmp_path, extra, names, letter, expected):
    system = loaded(tmp_path, LINEAR | extra, names=names)
    assert [bool(getattr(system, other)) for other in "FGH"] == [other == letter for other in "FGH"]
    assert np.array_equal(dense(next(iter(getattr(system, letter).values()))), expected)


@pytest.mark.parametrize(
    ("variables", "match"),
    [
        (LINEAR | {"H": F[2], "C": A}, "H .* is ambiguous.*--map F2=H.*--map H2=H"),
        (LINEAR | {"N": F[2], "B": A}, "N .* is ambiguous"),
        (LINEAR | {"N": G1}, "x ⊗ u.*--map G1=N"),
        (LINEAR | {"H": np.ones((4, 10))}, "one column a monomial"),
        (LINEAR | {"G": F[3]}, "--map F3=G"),
        (LINEAR | {"E": E, "M": 2 * E}, "E and M are ambiguous"),
        (LINEAR | {"D": np.eye(3)}, "D must have shape"),
        (LINEAR | {"M": np.ones((4, 4)), "J": np.ones((1, 4))}, "mass matrix E is singular"),
        (LINEAR | {"Ts": 0.1}, "discrete time"),
        (LINEAR | {"A": A + 1j}, "A has complex"),
        (LINEAR | {"B": "text"}, "B must be a numeric matrix"),
        (LINEAR | {"F2": np.ones((4, 5))}, r"F\[2\] must have shape"),
        ({"A": A, "B": B, "Cv": C}, "no output matrix C.*--map C=Cv"),
        ({"one": LINEAR, "two": LINEAR}, "--map A=one.A"),
        (CELLS | {"A": 2 * A}, "differ"),
        ({"x": 1.0}, "no matrix A"),
    ],
)
def test_refusals_name_the_cause(tmp_path, variables, match):
    with pytest.raises(lh.InputError, match=match):
        loaded(tmp_path, variables)


def test_supplying_and_picking(tmp_path):
    system = loaded(tmp_path, {"A": A}, B=B, C="identity")
    assert np.array_equal(system.B, B) and np.array_equal(system.C.toarray(), np.eye(4))
    assert np.array_equal(
        loaded(tmp_path, {"one": LINEAR, "two": LINEAR | {"B": 2 * B}}, names={"A": "two.A"}).B, 2 * B
    )
    assert loaded(tmp_path, LINEAR | {"D": np.eye(2)}, names={"D": None}).n == 4


@pytest.mark.parametrize(
    ("pattern", "target"),
    [("{}.mtx", ""), ("{}.mtx.gz", "A.mtx.gz"), ("rail.{}", "rail"), ("rail.{}.gz", ""), ("rail_{}.mtx", "rail_B.mtx")],
)
def test_matrix_market(tmp_path, pattern, target):
    matrices = {"A": sp.coo_array(A - A.T), "B": B, "C": sp.coo_array(C), "E": E, "F2": sp.coo_array(F[2])}
    for name, matrix in matrices.items():
        with (gzip.open if pattern.endswith("gz") else open)(tmp_path / pattern.format(name), "wb") as file:
            scipy.io.mmwrite(file, matrix, symmetry={"A": "skew-symmetric", "E": "symmetric"}.get(name, "general"))
    (tmp_path / "readme.c").write_text("unrelated")
    system = lh.load_system(tmp_path / target)
    for found, true in zip([system.A, system.B, system.C, system.E, system.F[2]], matrices.values(), strict=True):
        assert np.allclose(dense(found), dense(true), rtol=1e-15) and sp.issparse(found) == sp.issparse(true)


@pytest.mark.slow
@given(st.integers(0, 5), st.integers(1, 3), st.integers(1, 2), st.sampled_from([".npz", ".mat"]))
def test_every_term_form_round_trips(tmp_path_factory, form, n, m, suffix):
    rng = np.random.default_rng(form)
    terms = [{p: term_forms(rng, *size)[form]} for p, size in ((3, (n, (n, n, n))), (1, (n, (n, m))), (2, (2, (n, n))))]
    A, B, C, _ = random_matrices(form, n, m)
    system = lh.PolynomialSystem(sp.csr_array(A) if form % 2 else A, B, C, terms[0], np.eye(n), *terms[1:])
    path = tmp_path_factory.mktemp("round") / f"model{suffix}"
    lh.save_system(system, path)
    again = lh.load_system(path)
    assert fingerprint(again) == fingerprint(system)


def test_a_wide_sparse_term_stays_small_in_a_mat_file(tmp_path):
    wide = sp.csr_array(([2.0], ([5], [3000**3 - 1])), shape=(3000, 3000**3))
    lh.save_system(lh.PolynomialSystem(-sp.eye(3000), np.ones(3000), np.ones(3000), {3: wide}), tmp_path / "wide.mat")
    assert lh.load_system(tmp_path / "wide.mat").F[3][5, 3000**3 - 1] == 2


def test_declared_sizes_are_refused_before_allocating(tmp_path):
    banner = "%%MatrixMarket matrix coordinate real general\n"
    for sizes in ("2000000000 2000000000 1", "4 4 900000000000"):
        (tmp_path / "A.mtx").write_text(f"{banner}{sizes}\n1 1 -1\n")
        with pytest.raises(lh.TooLargeError):
            lh.load_system(tmp_path, B="identity", C="identity")
    with zipfile.ZipFile(tmp_path / "huge.npz", "w") as archive, archive.open("A.npy", "w") as entry:
        np.lib.format.write_array_header_1_0(entry, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)})
    with h5py.File(tmp_path / "huge.mat", "w", userblock_size=512) as file:
        file.create_dataset("A", (10**6, 10**6), "f8", chunks=(10, 10))
    for name in ("huge.npz", "huge.mat"):
        with pytest.raises(lh.TooLargeError, match="declared entries"):
            lh.load_system(tmp_path / name, B="identity", C="identity")
    scipy.io.savemat(tmp_path / "lie.mat", LINEAR)
    data = (tmp_path / "lie.mat").read_bytes()
    (tmp_path / "lie.mat").write_bytes(data.replace(struct.pack("<ii", 4, 4), struct.pack("<ii", 10**9, 10**9), 1))
    with pytest.raises(lh.InputError, match="damaged"):
        lh.load_system(tmp_path / "lie.mat")


def test_pickles_are_never_loaded(tmp_path):
    np.savez(tmp_path / "model.npz", **LINEAR, unrelated={"a": 1})
    assert lh.load_system(tmp_path / "model.npz").n == 4
    np.savez(tmp_path / "model.npz", A=sp.csr_matrix(A), B=B, C=C)
    with pytest.raises(lh.InputError, match="pickled"):
        lh.load_system(tmp_path / "model.npz")
    with pytest.raises(FileNotFoundError):
        lh.load_system(tmp_path / "absent.mat")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::lowrank_hinf.errors.ModelWarning")  # a damaged name leaves a variable over
@pytest.mark.parametrize("kind", [*WRITERS, "npz", "mtx"])
@settings(max_examples=80)
@given(place=st.floats(0, 0.999), byte=st.integers(0, 255), cut=st.booleans())
def test_damaged_files_load_or_raise_our_error(tmp_path_factory, kind, place, byte, cut):
    path = tmp_path_factory.mktemp("damaged") / {"npz": "m.npz", "mtx": "A.mtx"}.get(kind, "m.mat")
    if kind == "mtx":
        scipy.io.mmwrite(path, sp.coo_array(A))
    elif kind == "npz":
        lh.save_system(lh.PolynomialSystem(sp.csr_array(A), B, C), path)
    else:
        WRITERS[kind](path, {"f": cell(sp.csc_array(A), F[2][:, :16]), "B": B})
    data, at = path.read_bytes(), int(place * path.stat().st_size)
    path.write_bytes(data[:at] if cut else data[:at] + bytes([byte]) + data[at + 1 :])
    try:
        system = lh.load_system(path, B=B, C=C)
    except lh.LowrankHinfError:
        return
    assert system.A.shape == (4, 4)
    if kind in ("v7", "npz"):  # these carry checksums
        assert np.array_equal(system.A.toarray(), A)


@needs_shared
def test_public_models():
    folder = SHARED / "models"
    for name, sizes in {"building": (48, 1, 1), "heat-cont": (200, 1, 1), "Rail371": (371, 7, 6)}.items():
        system, true = lh.load_system(folder / f"{name}.mat"), scipy.io.loadmat(folder / f"{name}.mat")
        assert (system.n, system.inputs, system.outputs) == sizes
        assert all(np.array_equal(dense(getattr(system, letter)), dense(true[letter])) for letter in "ABC")
    for name, sizes in {"heli": (28, 6), "CB21d_100": (200, 1)}.items():
        with pytest.raises(lh.InputError, match="no output matrix C"):
            lh.load_system(folder / f"{name}.mat")
        assert lh.load_system(folder / f"{name}.mat", C="identity").B.shape == sizes
    with pytest.warns(lh.ModelWarning, match="fv .* may be a constant term"):
        cavity = lh.load_system(folder / "drivencavity__mats_NV722_Re1.mat", names={"C": "Cv"})
    assert cavity.J.shape == (121, 722) and cavity.E is not None and list(cavity.F) == [2]
    with pytest.raises(lh.InputError, match="no matrix A"):
        lh.load_system(folder / "sparse.mat")
    with open_variables(folder / "sparse.mat") as variables:
        assert [variables[f"sparse_{name}"].load().nnz for name in ("zeros", "empty", "logical", "complex")] == [
            0,
            0,
            5,
            4,
        ]
