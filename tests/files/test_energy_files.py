"""Saved energies, and the export to MATLAB."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ROOT, error, general_system, kron_power

import lowrank_hinf as lh
from lowrank_hinf.files.atomic import replacing, write_text
from lowrank_hinf.files.matlab_writer import write_mat

X = 0.3 * np.random.default_rng(0).standard_normal((4, 3))
STORED = ROOT / "tests/data"


@pytest.fixture(scope="module", params=["dense", "tucker", "tt"])
def energy(request):
    return lh.future_energy(general_system(), 4, 0.5, backend=request.param)


def test_round_trip(energy, tmp_path):
    energy.save(tmp_path / "e.h5")
    again = lh.load_energy(tmp_path / "e.h5")
    assert again.report == energy.report and (again.kind, again.eta) == ("future", 0.5)
    for method in ("__call__", "hessian", "feedback", "hjb_residual"):
        assert error(getattr(again, method)(X), getattr(energy, method)(X)) < 1e-13
    assert os.listdir(tmp_path) == ["e.h5"]


def test_compressed_stays_compressed(tmp_path):
    model = lh.models.heat(512)
    energy = lh.future_energy(model.system, 6, 0.5, backend=lh.TensorTrain(1e-3, model.x0))
    energy.save(tmp_path / "e.h5")
    assert (tmp_path / "e.h5").stat().st_size < 1e6
    assert lh.load_energy(tmp_path / "e.h5").report.train_ranks == energy.report.train_ranks


@pytest.mark.parametrize("name", ["dense", "tt"])
def test_format_1_still_opens(name):
    energy, model = lh.load_energy(STORED / f"format1_{name}.h5"), lh.models.f8_aircraft()
    x = [0.2, -0.1, 0.05]
    assert list(energy.terms(x).values()) == pytest.approx(
        [6.6560852249e-3, 4.4115732735e-4, 5.6888038656e-4], rel=1e-7
    )
    assert error(energy.feedback(x), lh.future_energy(model.system, 4, 1.0).feedback(x)) < 1e-7
    assert energy.report.backend == name and energy.report.converged


@settings(max_examples=100)
@given(place=st.floats(0, 0.9999), flip=st.integers(1, 255), cut=st.booleans())
def test_any_damage_is_noticed(tmp_path_factory, place, flip, cut):
    data, path = (STORED / "format1_tt.h5").read_bytes(), tmp_path_factory.mktemp("damage") / "e.h5"
    at = int(place**3 * len(data))
    path.write_bytes(data[:at] if cut else data[:at] + bytes([data[at] ^ flip]) + data[at + 1 :])
    with pytest.raises(lh.InputError, match="truncated|damaged|newer"):
        lh.load_energy(path)


def test_a_newer_format(tmp_path):
    (tmp_path / "e.h5").write_bytes((STORED / "format1_tt.h5").read_bytes().replace(b"format 1", b"format 9", 1))
    with pytest.raises(lh.InputError, match="version 9, newer.*upgrade"):
        lh.load_energy(tmp_path / "e.h5")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs resource limits")
@pytest.mark.parametrize(
    ("mishap", "code"),
    [
        ("resource.setrlimit(resource.RLIMIT_FSIZE, (9000, 9000))", 1),
        ("os.fsync = lambda fd: os.kill(os.getpid(), 9)", -signal.SIGKILL),
    ],
    ids=["full disk", "crash"],
)
def test_a_failed_write_leaves_the_earlier_file(tmp_path, mishap, code):
    (tmp_path / "e.h5").write_bytes(b"earlier")
    source = str(STORED / "format1_tt.h5")
    script = f"import os, resource, lowrank_hinf as lh; e = lh.load_energy({source!r}); {mishap}; e.save('e.h5')"
    done = subprocess.run([sys.executable, "-B", "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == code and (tmp_path / "e.h5").read_bytes() == b"earlier"
    if code == 1:
        assert "FileAccessError: cannot write" in done.stderr and os.listdir(tmp_path) == ["e.h5"]
    lh.load_energy(source).save(tmp_path / "e.h5")
    assert os.listdir(tmp_path) == ["e.h5"]


def test_a_save_leaves_the_file_of_another_that_is_under_way(tmp_path):
    with replacing(tmp_path / "e.h5") as file:
        file.write(b"later")
        write_text(tmp_path / "e.h5", "sooner")
    assert (tmp_path / "e.h5").read_bytes() == b"later" and os.listdir(tmp_path) == ["e.h5"]


def test_a_variable_too_large_for_matlab_is_refused_before_writing(tmp_path):
    factors = np.empty(2, object)
    factors[0] = factors[1] = np.broadcast_to(1.0, (2**20, 2**7))
    with pytest.raises(lh.TooLargeError, match="the variable factors"):
        write_mat(tmp_path / "w.mat", {"eta": 0.5, "factors": factors}, "")
    assert not os.listdir(tmp_path)


def test_export_as_kronecker_vectors(energy, tmp_path):
    energy.export_mat(tmp_path / "w.mat")
    (w,) = scipy.io.loadmat(tmp_path / "w.mat")["w"]
    assert w[0].size == 0 and w[3].shape == (81, 1)
    assert sum(w[k - 1].T @ kron_power(X[0], k) for k in (2, 3, 4)) / 2 == pytest.approx(energy(X[0]))


def test_export_as_factors_and_cores(energy, tmp_path):
    energy.export_mat(tmp_path / "w.mat", form="factored")
    content = scipy.io.loadmat(tmp_path / "w.mat")
    z, core = X[0] @ content["factors"][0, 3], content["cores"][0, 3]
    if core.dtype == object:
        value = np.linalg.multi_dot([z @ block for block in core[0]]).item()
    else:
        value = core[:, 0] @ kron_power(z, 4)
    assert value / 2 == pytest.approx(energy.terms(X[0])[4])


def test_export_of_a_large_core_as_monomials(tmp_path):
    model = lh.models.heat(8)
    energy = lh.future_energy(model.system, 10, 0.5, backend="dense")
    energy.export_mat(tmp_path / "w.mat", form="factored")
    content = scipy.io.loadmat(tmp_path / "w.mat")
    z, core = model.x0 @ content["factors"][0, 9], content["cores"][0, 9]
    value = core["values"].item()[:, 0] @ z[core["indices"].item() - 1].prod(axis=1)
    assert value / 2 == pytest.approx(energy.terms(model.x0)[10])
