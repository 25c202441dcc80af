"""The search's reasons for stopping, the automatic backend, and plans."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from support import ring, sine_states, string, term_errors

import lowrank_hinf as lh
from lowrank_hinf.solver.backends import auto
from lowrank_hinf.solver.compression.packed_format import PackedFormat
from lowrank_hinf.solver.compression.preparation import Request, prepared
from lowrank_hinf.solver.compression.search import Setting, search
from lowrank_hinf.solver.compression.train_format import TrainFormat
from lowrank_hinf.solver.hjb.equation import Equation
from lowrank_hinf.solver.hjb.report import Reason

HEAT = lh.models.heat(256)
THRIFTY = type("Thrifty", (auto.Auto,), {"cheap_flops": 0})()


def workspace(tol, states=HEAT.x0):
    return prepared(Request(Equation(HEAT.system, "future", 0.5), 4, tol, states, 0))


@pytest.fixture
def ranks(monkeypatch):
    """Those of every packed attempt."""
    tried, solve = [], PackedFormat.solve
    monkeypatch.setattr(PackedFormat, "solve", lambda self, setting: tried.append(setting.rank) or solve(self, setting))
    return tried


def test_one_search_serves_both_formats_from_a_poor_start():
    shared = workspace(1e-5)
    for form, roundings in ((PackedFormat(shared, 4), {}), (TrainFormat(shared), {4: 1e-1})):
        outcome = search(form, Setting(2, roundings))
        assert outcome.stop.reason is Reason.CONVERGED and outcome.best.error <= 1e-5 and outcome.best.rank < 30


def test_a_search_does_not_settle_for_a_poor_feedback_before_it_has_enriched_the_basis(monkeypatch):
    shared = workspace(1e-2)
    measure, first = shared.estimator.errors, shared.basis

    def poor_on_the_first_basis(*arguments):
        errors = measure(*arguments)
        return replace(errors, feedback={4: 1.0}) if shared.basis is first else errors

    monkeypatch.setattr(shared.estimator, "errors", poor_on_the_first_basis)
    assert search(PackedFormat(shared, 4), Setting(6)).best.errors.feedback[4] < 0.1


def test_a_search_that_stops_early_returns_its_best_attempt(ranks, monkeypatch):
    form = PackedFormat(workspace(1e-8), 4)
    outcome = search(form, Setting(3), most_flops=3 * form.flops(6))
    assert outcome.stop.reason is Reason.LIMIT and outcome.best.rank == ranks[-1] < 10 and outcome.best.error > 1e-8
    solve = form.solve

    def failing(setting):
        if setting.rank > 3:
            raise lh.TooLargeError("no room")
        return solve(setting)

    monkeypatch.setattr(form, "solve", failing)
    outcome = search(form, Setting(3))
    assert (outcome.stop.reason, outcome.stop.advice, outcome.best.rank) == (Reason.FAILED, "no room", 3)


@pytest.mark.slow
def test_auto_switches_early_where_nothing_compresses(ranks, monkeypatch):
    system = ring(100)
    monkeypatch.setattr("lowrank_hinf.solver.compression.default_states._mesh_modes", lambda *arguments: None)
    plan = lh.plan(system, 4, THRIFTY)
    assert plan.backend == "tucker" and "dense takes over" in plan.note
    energy = lh.future_energy(system, 4, 1.0, backend=THRIFTY)
    assert energy.report.backend == "dense" and energy.report.converged
    assert (
        sum(lh.plan(system, 4, lh.Tucker(rank=rank)).flops for rank in ranks) < 0.4 * lh.plan(system, 4, "dense").flops
    )
    assert max(term_errors(energy, np.eye(100)[:2] + 0.1).values()) < 1e-7


def test_auto_does_not_follow_waves_for_longer_than_dense_takes(ranks):
    system = string(50, damping=(1e-4, 0)).system
    assert lh.plan(system, 4, THRIFTY).backend == "tucker"
    assert lh.future_energy(system, 4, 1.0, backend=THRIFTY).report.backend == "dense" and not ranks


def test_auto_stays_compressed_where_that_works():
    model = lh.models.heat(320)
    assert "dense takes over" in lh.plan(model.system, 4).note
    assert lh.future_energy(model.system, 4, 0.5).report.backend == "tucker"


@pytest.mark.slow
def test_the_default_states_of_a_mechanical_model_are_smooth_enough_to_converge():
    assert lh.future_energy(lh.models.duffing_chain(300).system, 4, 1.0).report.rank < 50


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [lh.models.burgers(2048), lh.models.allen_cahn_2d(50), lh.models.reaction_diffusion_3d(13)], ids=repr
)
@pytest.mark.usefixtures("threads")
def test_plan_knows_the_memory_within_a_factor_of_three(model):
    backend = lh.Tucker(rank=32)
    plan = lh.plan(model.system, 4, backend)
    tracemalloc.start()
    try:
        lh.future_energy(model.system, 4, 1.0, backend=backend)
        assert 1 / 3 < tracemalloc.get_traced_memory()[1] / plan.nbytes < 3
    finally:
        tracemalloc.stop()
    assert "rank 32" in plan.note and "not known beforehand" in plan.note


@pytest.mark.parametrize("backend", ["auto", "tucker", "tt"])
@pytest.mark.parametrize("degree", [10, 16, 100])
def test_a_solve_refuses_at_once_exactly_if_its_plan_does_not_fit(backend, degree, memory, monkeypatch):
    class Started(Exception):
        pass

    def start(*arguments):
        raise Started

    memory(3e7 if backend == "tucker" else 1.5e9)
    monkeypatch.setattr("lowrank_hinf.solver.backends.compressed.prepared", start)
    system = lh.models.heat(64).system
    fits = lh.plan(system, degree, backend).fits
    assert fits == (degree < 100)
    with pytest.raises(Started if fits else lh.TooLargeError):
        lh.future_energy(system, degree, 0.5, backend=backend)


def test_given_states_that_are_few_need_a_lower_rank_than_a_family():
    few, family = (lh.Tucker(states=states) for states in (HEAT.x0, sine_states(HEAT.nodes, 30, 1)))
    first, second = (lh.future_energy(HEAT.system, 4, 0.5, backend=backend).report.rank for backend in (few, family))
    assert first < second
