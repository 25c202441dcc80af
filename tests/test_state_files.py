"""States as people really save them."""

import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import lowrank_hinf as lh
from lowrank_hinf.files.arrays import load_states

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
