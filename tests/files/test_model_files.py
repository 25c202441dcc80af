"""Every variable of a model's file is used, or accounted for; and Matrix Market sets as they are named in the wild."""

import bz2
import io
import json

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ROOT, SHARED, error, needs_shared
from test_system_files import LINEAR, A, B, C, E, F, loaded

import lowrank_hinf as lh
from lowrank_hinf.cli.main import main
from lowrank_hinf.files import matrix_market
from lowrank_hinf.numerics.runtime.checks import dense

STRUCTURE = {"M": E, "D": 0.1 * E, "K": A @ A.T, "B": B, "C": C}


def write_set(folder, pattern, matrices):
    for name, matrix in matrices.items():
        scipy.io.mmwrite(text := io.BytesIO(), sp.coo_array(matrix))
        (folder / pattern.format(name)).write_bytes(
            (bz2.compress if pattern.endswith("bz2") else bytes)(text.getvalue())
        )


def test_a_constraint_is_never_dropped_in_silence(tmp_path):
    variables = {"A": -np.eye(2), "M": np.eye(2), "G": [[1.0], [0]], "B": [[1.0], [1]], "C": [1.0, 1]}
    with pytest.warns(lh.ModelWarning, match="G .*--map J=G.*--map G="):
        loaded(tmp_path, variables)
    assert loaded(tmp_path, variables, names={"G": None}).J is None
    for system in (loaded(tmp_path, variables, names={"J": "G"}), loaded(tmp_path, variables | {"G": 0, "J": [1, 0]})):
        assert lh.future_energy(system, 2, 1.0)([0, 1]) == pytest.approx((np.sqrt(2) - 1) / 2)


def test_a_constant_term(tmp_path):
    with pytest.warns(lh.ModelWarning, match="fv .* constant term, with .*constant=fv"):
        loaded(tmp_path, LINEAR | {"fv": np.ones(4)})
    system = loaded(tmp_path, LINEAR | {"fv": np.ones(4)}, names={"constant": "fv"})
    lh.save_system(system, tmp_path / "moved.npz")
    assert error(lh.load_system(tmp_path / "moved.npz").x_rest, np.linalg.solve(-A, np.ones(4))) < 1e-12


@pytest.mark.parametrize("extra", [{"L1": A}, {"quad": F[2]}, {"more": {"F2": F[2]}}, {"J": A}, {"Cv": C}])
def test_other_variables_that_may_belong(tmp_path, extra):
    with pytest.warns(lh.ModelWarning, match=next(iter(extra))):
        loaded(tmp_path, LINEAR | extra)


def test_info_lists_every_variable(tmp_path, capsys):
    extras = {"hsv": np.ones(4), "S": A, "R": A, "w": np.ones(9), "note": "text", "tol": 1e-3}
    scipy.io.savemat(tmp_path / "m.mat", LINEAR | {"M": E, "H": F[2]} | extras)
    assert main(["info", str(tmp_path / "m.mat"), "--json"]) == 0
    out, err = capsys.readouterr()
    assert json.loads(out)["used"] == {"A": "A", "B": "B", "C": "C", "M": "E", "H": "F2"}
    assert json.loads(out)["unused"].keys() == extras.keys() and not err


def test_structures(tmp_path):
    true = lh.PolynomialSystem.from_second_order(*STRUCTURE.values())
    write_set(tmp_path, "beam.{}", {"E" if name == "D" else name: matrix for name, matrix in STRUCTURE.items()})
    renamed = {"mass": E, "damping": 0.1 * E, "stiffness": A @ A.T, "B": B, "C": C}
    for system in (
        loaded(tmp_path, STRUCTURE),
        loaded(tmp_path, {"sys": STRUCTURE}),
        loaded(tmp_path, renamed, names={"M": "mass", "D": "damping", "K": "stiffness"}),
        lh.load_system(tmp_path / "beam"),
    ):
        assert all(error(dense(getattr(system, letter)), getattr(true, letter)) < 1e-14 for letter in "ABCE")
    assert list(loaded(tmp_path, STRUCTURE | {"F3": F[3]}).F) == [3]


def test_structs_within_structs(tmp_path):
    run = {"run": {"plant": LINEAR, "other": LINEAR | {"B": 2 * B}}}
    with pytest.raises(lh.InputError, match="run.plant, run.other each hold"):
        loaded(tmp_path, run)
    assert np.array_equal(loaded(tmp_path, {"run": {"plant": LINEAR, "seed": 1}}).B, B)
    assert np.array_equal(loaded(tmp_path, run, names={"A": "run.other.A"}).B, 2 * B)


def test_terms_with_one_column_a_monomial(tmp_path):
    term = np.arange(40.0).reshape(4, 10)
    for name in ("H", "F2"):
        found = loaded(tmp_path, LINEAR | {name: term}, monomials="lexicographic").F[2]
        assert found.indices[2].tolist() == [0, 3] and found.values[2] == 3


@pytest.mark.parametrize("name", ["octave_labels", "octave_labels_v6"])
def test_short_labels_as_octave_saves_them(name):
    assert dense(lh.load_system(ROOT / f"tests/data/{name}.mat").A).tolist() == [[-1, 0], [0, -2]]


def test_matlab_4(tmp_path):
    scipy.io.savemat(tmp_path / "m.mat", LINEAR | {"A": sp.csc_array(A), "note": "text"}, format="4")
    system = lh.load_system(tmp_path / "m.mat")
    assert np.array_equal(system.A.toarray(), A) and np.array_equal(system.C, C)
    (tmp_path / "m.mat").write_bytes((tmp_path / "m.mat").read_bytes()[:-70])
    with pytest.raises(lh.InputError, match="damaged"):
        lh.load_system(tmp_path / "m.mat")


def test_only_the_set_of_a(tmp_path):
    write_set(tmp_path, "heat_{}.mtx.bz2", LINEAR)
    write_set(tmp_path, "beam_{}.mtx", {"M": E})
    with pytest.warns(lh.ModelWarning, match="beam_M.mtx .*mass matrix"):
        assert lh.load_system(tmp_path).E is None
    assert lh.load_system(tmp_path, {"E": "beam_M.mtx"}).E is not None


def test_a_file_that_is_named_for_what_it_is_serves_the_model(tmp_path):
    write_set(tmp_path, "{}.mtx", LINEAR | {"mass_E": E, "quadratic_F2": F[2]})
    system = lh.load_system(tmp_path)
    assert error(dense(system.E), E) < 1e-14 and error(dense(system.F[2]), F[2]) < 1e-14


@pytest.mark.parametrize("others", [{}, {"F": C, "G": 0 * C, "D": np.zeros((len(C), B.shape[1]))}])
@pytest.mark.parametrize("output", [None, "identity"])
def test_the_damping_of_a_textbook_is_not_taken_for_the_output(tmp_path, others, output):
    variables = {"M": E, "C": 0.1 * E, "K": A @ A.T, "B": B}
    with pytest.raises(lh.InputError, match="C .* is ambiguous.*--map D=C.*--map C=C"):
        loaded(tmp_path, variables | others, C=output)
    assert error(loaded(tmp_path, variables, names={"D": "C"}, C="identity").A[4:, 4:], -0.1 * E) < 1e-14
    assert not loaded(tmp_path, variables, names={"C": "C"}).A[4:, 4:].any()
    with pytest.warns(lh.ModelWarning, match="taken for the output"):
        assert not loaded(tmp_path, variables | {"C": np.eye(4)}).A[4:, 4:].any()


def test_a_common_ending_and_a_listed_term(tmp_path):
    write_set(tmp_path, "{}_100.mtx", LINEAR)
    write_set(tmp_path, "{}.mtx", {"F_2": F[2]})
    assert lh.load_system(tmp_path / "B_100.mtx").n == 4
    assert list(lh.load_system(sorted(tmp_path.iterdir())).F) == list(lh.load_system(tmp_path).F) == [2]


def test_two_sets_in_a_folder(tmp_path):
    write_set(tmp_path, "{}.mtx", LINEAR)
    write_set(tmp_path, "rail.{}", LINEAR | {"E": E})
    with pytest.raises(lh.InputError, match="several models.*A.mtx or .*rail.A"):
        lh.load_system(tmp_path)
    assert lh.load_system(tmp_path / "A.mtx").E is None and lh.load_system(tmp_path / "rail.A").E is not None


@pytest.mark.slow
@settings(max_examples=400)
@given(
    st.lists(
        st.lists(st.sampled_from([*"1122.-+eD,% \t", "2.0", "1e1", "-3"]), min_size=1, max_size=3).map("".join),
        min_size=6,
        max_size=7,
    ),
    st.sampled_from(["\n", "\r\n", "", " "]),
)
def test_the_fast_parser_reads_what_the_careful_one_does(tmp_path_factory, words, ending):
    path = tmp_path_factory.mktemp("mtx") / "A.mtx"
    path.write_text(
        "%%MatrixMarket matrix coordinate real general\n30 30 2\n"
        f"1 {words[0]} {words[1]}\n2 1 {' '.join(words[5:])}{ending}"
    )

    def read():
        try:
            return matrix_market.matrix_variable(path).load().toarray().tolist()
        except lh.InputError:
            return None

    fast = read()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(matrix_market, "_plain_table", lambda *arguments: None)
        assert fast == read()


def test_a_plain_file_takes_the_fast_parser(tmp_path, monkeypatch):
    matrix = sp.random_array((300, 300), density=0.4, random_state=np.random.default_rng(0))
    monkeypatch.setattr(matrix_market, "_table", None)
    for stored in (matrix, matrix + matrix.T, matrix.toarray(), (matrix - matrix.T).toarray()[:50, :50]):
        scipy.io.mmwrite(tmp_path / "A.mtx", stored, symmetry=None)
        assert error(dense(matrix_market.matrix_variable(tmp_path / "A.mtx").load()), dense(stored)) < 1e-15


@needs_shared
def test_public_structure_and_flow():
    assert lh.load_system(SHARED / "models/LF10.mat").n == 36 and lh.load_system(SHARED / "models/beam.mat").n == 348
    with pytest.warns(lh.ModelWarning, match="G .* may be a constraint"):
        lh.load_system(SHARED / "models/NSE")
    assert lh.load_system(SHARED / "models/NSE", {"J": "G"}).J.shape == (453, 3142)


@pytest.mark.parametrize(("pattern", "source"), [("rod_{}.mtx", "rod_"), ("rod.{}", "rod."), ("{}25.mtx", "")])
def test_a_prefix_with_its_separator_and_names_with_a_size(pattern, source, tmp_path):
    matrices = {"A": -np.diag([1.0, 2.0]), "B": np.array([[1.0], [3.0]]), "C": np.array([[4.0, 5.0]])}
    for name, matrix in matrices.items():
        with open(tmp_path / pattern.format(name), "wb") as file:
            scipy.io.mmwrite(file, matrix)
    system = lh.load_system(tmp_path / source)
    assert all((getattr(system, name) == matrix).all() for name, matrix in matrices.items())
