"""Threads, interrupts and progress."""

import errno
import gc
import io
import itertools
import multiprocessing
import os
import re
import signal
import subprocess
import sys
import threading
import weakref
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info

import lowrank_hinf as lh
from lowrank_hinf.numerics.kronecker import packed
from lowrank_hinf.numerics.runtime.jit import kernel
from lowrank_hinf.solver.hjb.subspace import Subspace


def heat_energy(backend):
    model = lh.models.heat(64)
    return lh.future_energy(model.system, 4, 0.5, backend=backend)(model.x0)


@pytest.mark.slow
@pytest.mark.parametrize("forked", [False, True])
@pytest.mark.usefixtures("threads")
def test_concurrent_calls(forked):
    backends, before = ["dense", "tucker", "dense", "tt"], threadpool_info()
    expected = list(map(heat_energy, backends))
    with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) if forked else ThreadPoolExecutor(4) as pool:
        assert list(pool.map(heat_energy, backends)) == pytest.approx(expected, rel=1e-9)
    assert threadpool_info() == before


@pytest.mark.usefixtures("threads")
def test_ctrl_c_stops_every_thread_of_the_solver(monkeypatch):
    honest, calls, threads, before = packed.substitute, [], set(threading.enumerate()), threadpool_info()

    def substitute(*arguments):
        calls.append(None)
        if len(calls) == 40:
            os.kill(os.getpid(), signal.SIGINT)
        honest(*arguments)

    monkeypatch.setattr(packed, "substitute", substitute)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell ignores it in background jobs
    with pytest.raises(KeyboardInterrupt):
        heat_energy("dense")
    for thread in set(threading.enumerate()) - threads:  # the pool cannot wait for one whose start was interrupted
        thread.join(10)
    assert len(calls) < 80 and set(threading.enumerate()) <= threads and threadpool_info() == before


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_shows_on_a_terminal_only(monkeypatch, capsys, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.setattr("tqdm.std.time", itertools.count(step=2.0).__next__)  # a slow machine
    heat_energy("dense")
    assert ("degree 4: solve" in stream.getvalue()) if terminal else not stream.getvalue()
    assert not capsys.readouterr().out


def test_progress_shows_the_phase_the_rank_and_the_error(monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: True
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.setattr("tqdm.std.time", itertools.count(step=2.0).__next__)  # a slow machine
    lh.future_energy(lh.models.heat(256).system, 4, 0.5, backend=lh.Tucker(tol=1e-6))
    for text in (
        "tucker > Riccati equation",
        "tucker > basis",
        r"tucker \(rank \d+, error so far \d\.\de-0\d\) > degree 4",
    ):
        assert re.search(text, stream.getvalue())
    assert "\n" not in stream.getvalue()


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["dense", "tucker", "tt"])
@pytest.mark.parametrize("solve", [lh.future_energy, lh.dual_past_energy, lh.regulator])
def test_a_solve_frees_its_work_without_the_garbage_collector(solve, backend, monkeypatch):
    system, options = lh.models.burgers(12).system, {} if solve is lh.regulator else {"eta": 0.5}
    solve(system, 5, backend=backend, **options)  # the compiler keeps the frames that called it
    spaces, in_schur_form = [], Subspace.in_schur_form

    def watched(self, overwrite=False):
        spaces.append(weakref.ref(space := in_schur_form(self, overwrite)))
        return space

    monkeypatch.setattr(Subspace, "in_schur_form", watched)
    gc.disable()
    try:
        solve(system, 5, backend=backend, **options)
        assert spaces and not any(space() for space in spaces)
    finally:
        gc.enable()


def test_a_solve_tells_its_phases_and_attempts_to_the_logger_if_asked(caplog, capsys):
    def solve():
        lh.future_energy(lh.models.heat(32).system, 4, 0.5, backend="tucker")

    solve()
    assert not caplog.records and capsys.readouterr() == ("", "")
    with caplog.at_level("DEBUG", "lowrank_hinf"):
        solve()
    assert "basis begins" in caplog.text and "checking the error took" in caplog.text and "trying rank" in caplog.text


def test_a_kernel_runs_when_its_cache_is_full(monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    def successor(x):
        return x + 1

    monkeypatch.setattr("numba.core.caching.IndexDataCacheFile.save", full)
    assert kernel(successor)(1) == 2


@pytest.mark.slow
def test_an_empty_file_in_the_cache_of_kernels(tmp_path):
    (tmp_path / "own.py").write_text(
        "from lowrank_hinf.numerics.runtime.jit import kernel\n@kernel\ndef f(x):\n    return x + 1"
    )
    for suffix in ("nothing", "nbc", "nbi"):
        for path in tmp_path.rglob(f"*.{suffix}"):
            path.write_bytes(b"")
        command = [sys.executable, "-c", "import own; print(own.f(1))"]
        assert subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout == "2\n"
    assert list(tmp_path.rglob("*.nbc"))
