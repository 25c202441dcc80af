"""What the trials of `output_feedback` cannot see by themselves: modes that are slow, or that nothing excites."""

import subprocess
from shutil import which

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import lowrank_hinf as lh

P = lh.PolynomialSystem


def rod_beside_a_slow_drift(n):
    """The system, its sensor, and a state of the rod alone."""
    s = np.arange(1, n + 1) / (n + 1)
    rod = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)) * (n + 1) ** 2 / 10
    system = P(sp.block_diag([rod, [[0.01]]], "csr"), np.append(s < 0.4, 1e-3), np.append(np.ones(n) / n, 0))
    return system, np.append(5 / n * (abs(s - 0.5) < 0.1), 1), np.append(np.sin(np.pi * s) + np.sin(2 * np.pi * s), 0)


def stepped(system, loop, sensor, x, samples):
    """The last state, by the exact flow of a linear plant."""
    A = sp.csr_array(system.A).toarray()
    flow = scipy.linalg.expm(loop.period * np.block([[A, system.B], [np.zeros((1, system.n + 1))]]))[:-1]
    running = loop.start()
    for _ in range(samples):
        x = flow @ np.append(x, running.step(sensor @ x))
    return x


@pytest.mark.parametrize("n", [40, 200])
def test_a_slow_unstable_mode_that_no_state_excites(n):
    system, sensor, x = rod_beside_a_slow_drift(n)
    loop = lh.output_feedback(lh.regulator(system, 2).controller(), x, 0.1, sensor, 1e-4)
    assert loop.report.converged
    assert np.abs(stepped(system, loop, sensor, x, 6000)).max() < 1e-2


def test_an_unstable_loop_is_not_converged():
    system, sensor, x = rod_beside_a_slow_drift(40)
    with pytest.warns(lh.AccuracyWarning, match="sampled loop is unstable.*order of 1.*ask for a higher one"):
        loop = lh.output_feedback(lh.regulator(system, 2).controller(), x, 0.1, sensor, 1e-4, order=1)
    assert (loop.report.cause, loop.report.failures) == ("order", 1)
    assert np.abs(stepped(system, loop, sensor, x, 8000)).max() > 0.1


def test_a_slow_loop_is_not_lost():
    system = P(np.diag([-1, 0.02]), [1, 0.01], [1, 0])
    loop = lh.output_feedback(lh.regulator(system, 2).controller(), [[1, 0], [-0.5, 0]], 0.1, [1, 1])
    assert loop.report.converged
    assert np.abs(stepped(system, loop, np.ones(2), np.array([1.0, 0]), 4000)).max() < 5e-3


def test_a_mode_that_rings_for_too_long_is_named():
    A = scipy.linalg.block_diag([[0, 1], [0, 0]], [[0, 1], [-144, -0.0024]])
    law = lh.regulator(P(A, [0, 1, 0, 0.3], np.eye(4)[:2]), 2).controller()
    with pytest.raises(lh.SolveError, match=r"mode at -0.0012 ± 12i.*x\[2\], x\[3\].*weigh that mode"):
        lh.output_feedback(law, np.eye(4)[:2], 0.02, [1, 0, -0.3, 0], 1e-3)


@pytest.mark.slow
def test_noise_is_the_cause_where_the_call_converges_without_it():
    plant = lh.NonlinearSystem.from_function(
        lambda x, u: [x[1], -9.81 * np.sin(x[0]) + u[0]], 2, 1, lambda x: [np.sin(x[0])]
    )
    law = lh.regulator(plant, 2, np.eye(2)).controller()
    X = np.random.default_rng(0).uniform(-1, 1, (8, 2)) * [1.5, 0.5]
    assert lh.output_feedback(law, X, 0.05, tol=0.1).report.converged
    with pytest.warns(lh.AccuracyWarning, match="The cause is the noise"):
        assert lh.output_feedback(law, X, 0.05, noise=0.5, tol=0.1).report.cause == "noise"


_SET_POINT = """
#include <math.h>
#include "loop.h"
int main(void) {
    static loop_state state;
    double angle = 0, speed = 0, reference = 0.3, u;
    loop_init(&state);
    for (int k = 0; k < 400; k++) {
        loop_step(&state, &angle, &reference, &u);
        for (int i = 0; i < 100; i++) { speed += 0.001 * (sin(angle) + u); angle += 0.001 * speed; }
    }
    return !(fabs(angle - 0.3) < 1e-3);
}
"""


@pytest.fixture(scope="module")
def tracking():
    plant = lh.NonlinearSystem.from_function(lambda x, u: [x[1], np.sin(x[0]) + u[0]], 2, 1)
    law = lh.regulator(plant, 2).controller()
    return lh.output_feedback(law, [[0.5, 0], [-0.5, 0.1]], 0.1, [1, 0], 1e-3, track=[0], tol=0.9)


@pytest.mark.skipif(not which("gcc"), reason="the option is GCC's")
def test_a_set_point_in_single_precision(tracking, tmp_path):
    tracking.export_c(tmp_path, "loop")
    (tmp_path / "main.c").write_text(_SET_POINT)
    for name in ("main.c", "loop.c", "loop.h"):
        (tmp_path / name).write_text((tmp_path / name).read_text().replace("double", "float"))
    options = ["-std=c99", "-Werror", "-fsingle-precision-constant"]
    subprocess.run(["gcc", *options, "main.c", "loop.c", "-lm"], cwd=tmp_path, check=True)
    assert subprocess.run([tmp_path / "a.out"]).returncode == 0


def test_a_second_export_replaces_both_files_or_neither(tracking, tmp_path, monkeypatch):
    for name in ("loop.h", "loop.c"):
        (tmp_path / name).write_text("old")
    room = iter([True])

    def fsync(descriptor):
        if not next(room, False):
            raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", fsync)
    with pytest.raises(OSError, match="No space"):
        tracking.export_c(tmp_path, "loop")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old", "old"]


@pytest.mark.skipif(not which("gcc") or not which("nm"), reason="needs GCC and binutils")
def test_external_names_differ_within_31_characters(tracking, tmp_path):
    tracking.export_c(tmp_path, name := "a_controller_with_a_very_long_name")
    subprocess.run(["gcc", "-c", f"{name}.c", "-o", "loop.o"], cwd=tmp_path, check=True)
    listed = subprocess.run(["nm", "-g", "--defined-only", "loop.o"], cwd=tmp_path, capture_output=True, text=True)
    assert len({line.split()[-1][:31] for line in listed.stdout.splitlines()}) == 2
