"""States as people really save them."""

import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import lowrank_hinf as lh
from lowrank_hinf.files.arrays import load_matrix, load_signal, load_states

CLEAN = "0.5,-0.001,2\n1.25,0,-3\n"
STATES = [[0.5, -0.001, 2], [1.25, 0, -3]]


def read(folder, content, n=3):
    (folder / "x.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_states(str(folder / "x.txt"), n).tolist()


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        ("Zustände in °C\n" + CLEAN).encode("cp1252"),
        "0,5;-0,001;2\r\n1,25;0;-3\r\n",
        "sep=;\n0.5;-0.001;2;\n;;;\n1.25;0;-3;\n",
        "0.5\t-1D-3\t2\n\n\n1.25\t0\t-3d0",
        "0,5\t-0,001\t2\r1,25\t0\t-3",
        "  5.0e-01  −1e-3   +2.\n  1.25  0  -3\n",
        "Run 7 of 2026\n\nx1,x2,x3\n" + CLEAN,
        "# made by savetxt\n" + CLEAN,
        '"x 1","x 2","x 3"\n"0,5","-0,001","2"\n"1,25","0","-3"\n',
        ",0,1,2\n0,0.5,-0.001,2\n1,1.25,0,-3\n",
        "Title,,\n" + CLEAN.replace(",", ", "),
        ",0.5,-0.001,2\n,1.25,0,-3\n",
    ],
)
def test_variants_give_the_clean_result(tmp_path, content):
    assert read(tmp_path, content) == STATES


@pytest.mark.parametrize("content", ["0.5 -0.001 2", "x\n0.5\n-0.001\n2\n", "0,5\n-0,001\n2\n"])
def test_one_state_as_a_row_or_a_column(tmp_path, content):
    assert read(tmp_path, content) == STATES[:1]


@pytest.mark.parametrize(
    ("content", "n", "match"),
    [
        ("0,5\n1,25\n", 2, "ambiguous"),
        ("1,250\t2,500\t3\n", 3, "thousands"),
        ("0,1,2\n" + CLEAN, 3, "column numbers or a state"),
        ("0.5,oops,2\n1.25,0,-3\n", 3, "line 1: 'oops'"),
        ("oops,1,2\n1.25,0,-3\n", 3, "line 1: 'oops'"),
        ("0.5,,2\n1.25,0,-3\n", 3, "line 1: a cell is empty"),
        (CLEAN + "1,2\n", 3, "line 3 has 2 numbers"),
        ("nan,1,2\n", 3, "NaN"),
        ("#DIV/0!,1,2\n" + CLEAN, 3, "line 1: '#DIV/0!'"),
        ("x3,x2,x1\n" + CLEAN, 3, "out of order"),
        (CLEAN, 2, "transpose"),
        (CLEAN, 5, "2 × 3, but a state has 5"),
        ("", 3, "no numbers"),
    ],
)
def test_what_cannot_be_read_names_its_cause(tmp_path, content, n, match):
    with pytest.raises(lh.InputError, match=match):
        read(tmp_path, content, n)


def test_binary_files(tmp_path):
    np.save(tmp_path / "x.npy", np.array(STATES[0], "f8")[:, None])
    scipy.io.savemat(tmp_path / "x.mat", {"first": STATES, "second": np.ones(3), "t": 1.0})
    assert load_states(str(tmp_path / "x.npy"), 3).tolist() == STATES[:1]
    assert load_states(f"{tmp_path / 'x.mat'}:first", 3).tolist() == STATES
    with pytest.raises(lh.InputError, match="x.mat:NAME"):
        load_states(str(tmp_path / "x.mat"), 3)


@given(
    arrays(float, (2, 4), elements=st.floats(-1e30, 1e30)),
    st.sampled_from(";\t "),
    st.sampled_from(".,"),
    st.sampled_from(["utf-8", "utf-16"]),
)
def test_text_round_trips(tmp_path_factory, X, separator, decimal, encoding):
    text = "\n".join(separator.join(f"{value:.17e}".replace(".", decimal) for value in row) for row in X)
    assert read(tmp_path_factory.mktemp("text"), text.encode(encoding), 4) == X.tolist()


@given(st.binary(max_size=40) | st.text('0123.,;-eD\t\n "x', max_size=30))
def test_junk_reads_or_raises_our_error(tmp_path_factory, content):
    try:
        assert np.isfinite(read(tmp_path_factory.mktemp("junk"), content, 2)).all()
    except lh.InputError as error:
        assert "x.txt" in str(error)


@pytest.mark.parametrize(
    "content",
    [
        "0.5 -0.001 2 # start\n1.25 0 -3\n",
        "0.5,-0.001,2 % the first\n1.25,0,-3#2\n",
        "x1,x2,x3,note\n0.5,-0.001,2,base case\n1.25,0,-3,\n",
        "name;x1;x2;x3\nbase;0,5;-0,001;2\nrun 2;1,25;0;-3\n",
        '"V1" "V2" "V3"\n"1" 0.5 -0.001 2\n"2" 1.25 0 -3\n',
        "Exported 2026-12-20 10:15, eta = 0.5\n-----\n" + CLEAN,
        "x =\n\n   0.5  -0.001  2\n   1.25  0  -3\n",
        "# Created by Octave 7.3.0\n# name: x\n# type: matrix\n# rows: 2\n# columns: 3\n 0.5 -0.001 2\n 1.25 0 -3\n",
    ],
)
def test_what_is_skipped_is_said(tmp_path, capsys, content):
    assert read(tmp_path, content) == STATES and "skipped" in capsys.readouterr().err


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_dashes_for_minus_signs(tmp_path, encoding):
    assert read(tmp_path, "–0.5 –1\n0.25 2\n".encode(encoding), 2) == [[-0.5, -1], [0.25, 2]]


@pytest.mark.parametrize(
    ("content", "match"),
    [
        ("x =\n   1.0e-03 *\n   0.5  0.25\n   0.1  0.2\n", "scale factor"),
        (" Columns 1 through 2\n0.5 0.25\n", "in parts"),
        ("# name: x\n# type: diagonal matrix\n# rows: 2\n# columns: 2\n1\n2\n", "Octave"),
        ("# name: x\n# type: matrix\n1 2\n# name: y\n# type: matrix\n3 4\n", "second variable"),
        ("0,1\n0.5,0.25\n0.1,0.2\n", "column numbers"),
        ("2 2\n0.5 0.25\n0.1 0.2\n", "ambiguous"),
        ("start: 0.5 0.25\n0.1 0.2\n", "line"),
        ("a,0.5,0.25\nb,0.1,0.2\nmean,0.3,0.225\n", "marked 'mean'"),
        ("0.5 %,0.25 %\n0.1,0.2\n", "line 1"),
        (b"\xd0\xcf\x11\xe0" + bytes(600), ".xls"),
        (b"\x89HDF\r\n\x1a\n" + bytes(600), "HDF5"),
    ],
)
def test_what_would_be_misread_is_refused(tmp_path, content, match):
    with pytest.raises(lh.InputError, match=match):
        read(tmp_path, content, 2)


def test_one_labelled_column_loses_no_row(tmp_path):
    for content in ("a,0.5\nb,0.25,base\n", "a;0,5\nb;0,25;run 2\n", "a\t0,5\nb\t0,25\n"):
        assert read(tmp_path, content, 1) == [[0.5], [0.25]]
    for content in ("a,0.5 (guess)\nb,0.25\n", "a, 0.5, n/a\nb, 0.25\n"):
        with pytest.raises(lh.InputError, match="line 1"):
            read(tmp_path, content, 1)


def test_formats_are_told_by_their_content(tmp_path):
    path = tmp_path / "x.npz"
    for form in (sp.csr_array, sp.csc_matrix, sp.coo_array):
        sp.save_npz(path, form(np.array(STATES)[:, :2]))
        assert load_states(str(path), 2).tolist() == [row[:2] for row in STATES]
    scipy.io.savemat(path, {"x": STATES}, format="4")
    assert load_states(str(path), 3).tolist() == STATES
    scipy.io.savemat(path, {"states": np.ones((2, 4)), "t": np.ones(3)})
    with pytest.raises(lh.InputError, match="2 × 4"):
        load_states(str(path), 3)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("xl/workbook.xml", "")
    with pytest.raises(lh.InputError, match="Excel"):
        load_states(str(path), 3)


def test_a_plain_table_needs_little_memory(tmp_path, memory):
    X = np.random.default_rng(0).standard_normal((400, 100))
    np.savetxt(tmp_path / "x.csv", X, delimiter=",", header="states")
    memory(40e6)
    assert np.array_equal(load_states(str(tmp_path / "x.csv"), 100), X)


TITLES = ["Initial states", "Run 7 of 2026", "# 0.1 0.2", "% by MATLAB", "x =", "", "=====", "n = 3", "2026-12-20"]
REMARKS = ["", "", " # start", " % run 2", "{s}base", "{s}run 2", "{s}", "{s}n/a", " (guess)", ";"]


@pytest.mark.slow
@settings(max_examples=300)
@given(st.data(), st.integers(1, 4), st.integers(1, 4), st.sampled_from([",", ";", "\t", " ", ", "]))
def test_a_decorated_table_gives_its_states_or_an_error_if_it_leaves_doubt(tmp_path_factory, data, count, n, separator):
    pick = lambda *options: data.draw(st.sampled_from(options))  # noqa: E731
    X = data.draw(arrays(float, (count, n), elements=st.integers(-999, 999).map(lambda k: k / 8)))
    style = pick("{:.3f}", "{:.6e}")
    minus = pick("-", "-", "–", "−")
    decimal = pick(".", ".", ",") if separator in ";\t" else "."
    index = pick(None, None, "numbers", "names")
    header = pick(None, [f"x{j + 1}" for j in range(n)], [f"q_{j} [m]" for j in range(n)], [str(j) for j in range(n)])
    lines = data.draw(st.lists(st.sampled_from(TITLES), max_size=2))
    assume(header != ["0", "1"] or not any(len(line.split()) == 2 for line in lines))  # that is a header above data
    is_like_a_row = (n, separator) == (4, " ") and TITLES[1] in lines
    lines += [separator.join([""] * bool(index) + header)] if header else []
    remarks = []
    for i, row in enumerate(X):
        label = {None: [], "numbers": [str(i)], "names": [f"case{i}"]}[index]
        cells = [style.format(value).replace("-", minus, int(value < 0)).replace(".", decimal) for value in row]
        remarks.append(pick(*REMARKS))
        lines += [separator.join(label + cells) + remarks[-1].format(s=separator)] + pick([], [], [""], ["# next"])
    try:
        found = read(
            tmp_path_factory.mktemp("decorated"), pick("\n", "\r\n").join(lines).encode(pick("utf-8", "utf-16")), n
        )
    except lh.InputError:
        only_comments = set(remarks) <= set(REMARKS[:4]) and not (header and header[0] == "0")
        assert index or decimal == "," or is_like_a_row or not only_comments, "it leaves no doubt, and must be read"
        return
    assert found == X.tolist()


@pytest.mark.parametrize(
    "head",
    ["# damping factor 0.2", "# states at times 0 and 1", "# x2 x1", "% transposed", "Scaled by 2 runs", "eta = 0.5"],
)
@pytest.mark.parametrize("separator", [",", " "])
def test_a_comment_or_a_title_is_not_interpreted(tmp_path, head, separator):
    assert read(tmp_path, f"{head}\n{CLEAN.replace(',', separator)}") == STATES


@pytest.mark.parametrize("head", ["x1,x2\n0,1", "x y\n0 1", "1,2", "0.0,1.0", "# first\na,b\n2,2"])
def test_a_first_row_of_whole_numbers_is_a_state(tmp_path, head):
    first = [float(cell) for cell in head.splitlines()[-1].replace(",", " ").split()]
    rest = "\n0.5,0.2\n0.1,0.3\n" if "," in head else "\n0.5 0.2\n0.1 0.3\n"
    assert read(tmp_path, head + rest, 2) == [first, [0.5, 0.2], [0.1, 0.3]]


@pytest.mark.parametrize(
    ("content", "rows"),
    [
        ("t,u\n0,1\n0.5,1\n1,1\n", [[0, 1], [0.5, 1], [1, 1]]),
        ("t,u\n0,1\n2,1\n", [[0, 1], [2, 1]]),
        ("0,1\n0.5,1.5\n", [[0, 1], [0.5, 1.5]]),
        ("0,1\n0.0,1.5\n0.5,2.5\n", [[0, 1.5], [0.5, 2.5]]),
        (",u\n0.0,1.0\n0.5,2.0\n", [[0, 1], [0.5, 2]]),
        (",0\n0.0,1.0\n0.5,2.0\n1.0,3.0\n", [[0, 1], [0.5, 2], [1, 3]]),
        (",t,u\n0,0.0,1.0\n1,0.5,2.0\n", [[0, 1], [0.5, 2]]),
        ("u,time\n1.0,0\n2.0,0.5\n", [[0, 1], [0.5, 2]]),
        ("u;t [s]\n1,5;0\n2;0,5\n", [[0, 1.5], [0.5, 2]]),
        ("time,T\n0,300\n1,310\n", [[0, 300], [1, 310]]),
    ],
)
def test_the_header_says_where_the_time_is(tmp_path, content, rows):
    (tmp_path / "u.csv").write_text(content)
    assert load_signal(str(tmp_path / "u.csv"), 1).tolist() == rows


def test_an_index_is_no_time_beside_a_column_that_is(tmp_path):
    (tmp_path / "u.csv").write_text(",t,u\n0,0.0,1.0\n1,0.5,2.0\n")
    with pytest.raises(lh.InputError, match="a time with 2 input"):
        load_signal(str(tmp_path / "u.csv"), 2)


@pytest.mark.parametrize(
    ("content", "matrix"),
    [("2,0\n0,1\n", [[2, 0], [0, 1]]), ("0,1\n1,0\n", [[0, 1], [1, 0]]), ("0,1\n2.0,0.0\n0.0,1.0\n", [[2, 0], [0, 1]])],
)
def test_the_shape_says_how_a_weight_is_read(tmp_path, content, matrix):
    (tmp_path / "Q.csv").write_text(content)
    assert load_matrix(str(tmp_path / "Q.csv"), "Q", lambda shape: shape == (2, 2)).tolist() == matrix
