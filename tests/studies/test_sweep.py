import multiprocessing
import os
import signal
import subprocess
import sys
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import pytest
from distributed import Client, LocalCluster
from test_dense import HEAT_FUTURE
from threadpoolctl import threadpool_info

import lowrank_hinf as lh
from lowrank_hinf.studies.workers import Workers

SIZES = [4, 8, 16]
EXPECTED = pytest.approx([HEAT_FUTURE[size][1] for size in SIZES], rel=1e-9)


def energies(table):
    return [row["energy"] for row in table]


def heat_on_one_thread(size):
    assert all(pool["num_threads"] == 1 for pool in threadpool_info() if pool["user_api"] == "blas")
    return lh.models.heat(size)


def heat_that_kills_once(marker, size):
    if size == 8 and not marker.exists():
        marker.touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return lh.models.heat(size)


def test_every_combination_and_failures_as_rows():
    table = lh.sweep(["heat", "f8_aircraft"], [4, 8], [2, 4], [0.5, -1e6], ["dense", lh.Tucker(tol=1e-3)])
    assert len(table) == 24 and [row["status"] for row in table[:4]] == ["ok", "ok", "failed", "failed"]
    assert "InfeasibleError" in table[2]["reason"] and table[4]["energy"] == pytest.approx(HEAT_FUTURE[4][1])


def test_an_interrupted_sweep_resumes(tmp_path, monkeypatch):
    built, stop_at = [], [16]

    def build(name, size):
        if size in stop_at:
            raise KeyboardInterrupt
        built.append(size)
        return lh.models.heat(size)

    monkeypatch.setattr("lowrank_hinf.studies.cases.build_model", build)
    with pytest.raises(KeyboardInterrupt):
        lh.sweep("heat", SIZES, store=tmp_path)
    stop_at.clear()
    assert energies(lh.sweep("heat", SIZES, store=tmp_path)) == EXPECTED and built == SIZES
    next(tmp_path.iterdir()).write_text("{")
    assert energies(lh.sweep("heat", SIZES, store=tmp_path)) == EXPECTED and len(built) == 4


def test_a_changed_model_is_not_taken_from_the_store(tmp_path):
    def scalar(rate):
        return lambda size: lh.models.Model(lh.PolynomialSystem(-rate, 1, 1), [1.0], [0.0])

    assert [energies(lh.sweep(scalar(rate), 1, 2, 0.0, store=tmp_path))[0] for rate in (1, 2)] == pytest.approx(
        [0.25, 0.125]
    )


@pytest.mark.slow
@pytest.mark.parametrize("start", ["threads", "fork", "spawn"])
def test_executors(start):
    before = threadpool_info()
    lh.future_energy(lh.models.heat(64).system, 4, 0.5)  # threads have run before the fork
    with (
        ThreadPoolExecutor(2)
        if start == "threads"
        else ProcessPoolExecutor(2, multiprocessing.get_context(start)) as pool
    ):
        assert energies(lh.sweep(heat_on_one_thread, SIZES, executor=pool)) == EXPECTED
    assert threadpool_info() == before


def test_a_broken_pool_loses_nothing(tmp_path):
    model = partial(heat_that_kills_once, tmp_path / "killed")
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        first = lh.sweep(model, SIZES, store=tmp_path / "store", executor=pool)
    assert [row["status"] for row in first] == ["ok", "failed", "failed"]
    second = lh.sweep(model, SIZES, store=tmp_path / "store")
    assert energies(second) == EXPECTED and second[0] == first[0]


@pytest.mark.slow
def test_dask_cluster_with_a_killed_worker(tmp_path):
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options, local_directory=tmp_path) as cluster, Client(cluster) as client:
        table = lh.sweep(
            partial(heat_that_kills_once, tmp_path / "killed"), SIZES, store=tmp_path / "store", executor=client
        )
    assert (tmp_path / "killed").exists() and energies(table) == EXPECTED
    assert len(os.listdir(tmp_path / "store")) == 3


def test_a_case_is_known_by_the_data_that_was_built(tmp_path):
    settings = {"rate": 1, "x0": 1.0, "state": 1}

    def rate():
        return settings["rate"]

    def scalar():
        return lh.models.Model(lh.PolynomialSystem(-rate(), 1, 1), [settings["x0"]], [0.0])

    backend = lh.Tucker(states=lambda rng, count: settings["state"] * rng.standard_normal((count, 1)))
    rows = []
    for change in ({}, {}, {"rate": 2}, {"x0": 2.0}, {"state": 2}, {"rate": 1, "x0": 1.0, "state": 1}):
        settings |= change
        rows += lh.sweep(scalar, None, 2, 0.0, backend, store=tmp_path)
    assert energies(rows) == pytest.approx([0.25, 0.25, 0.125, 0.5, 0.5, 0.25])
    assert rows[0] == rows[1] == rows[5] and len(os.listdir(tmp_path)) == 4


@pytest.mark.slow
def test_our_own_workers_are_replaced(tmp_path):
    with Workers(2) as workers:
        table = lh.sweep(partial(heat_that_kills_once, tmp_path / "killed"), SIZES, executor=workers)
        with pytest.raises(BrokenExecutor, match="each of 3"):
            workers.submit(os._exit, 1).result()
    assert (tmp_path / "killed").exists() and energies(table) == EXPECTED and not multiprocessing.active_children()


def test_workers_end_with_a_killed_sweep():
    script = (
        "import os, time; from lowrank_hinf.studies.workers import Workers; w = Workers(1); "
        "print(w.submit(os.getpid).result(), flush=True); w.submit(time.sleep, 600).result()"
    )
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as sweeping:
        sweeping.stdout.readline()
        sweeping.kill()
        assert sweeping.communicate(timeout=60)[0] == b""  # the pipe closes once the worker, which shares it, has ended


def test_a_lost_scheduler_is_a_reason_in_words():
    class Lost:
        def submit(self, *arguments):
            future = Future()
            future.cancel()
            future.set_running_or_notify_cancel()
            return future

    assert "scheduler is lost" in lh.sweep("heat", 4, executor=Lost())[0]["reason"]
