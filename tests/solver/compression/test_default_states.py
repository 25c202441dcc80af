"""The default family on models whose resolvent does not smooth, and what a report says as data."""

from dataclasses import replace

import hard_models
import numpy as np
import pytest
from rescaling import Units
from support import term_errors

import lowrank_hinf as lh
from lowrank_hinf.solver.compression.packed_format import PackedFormat
from lowrank_hinf.solver.compression.preparation import Request, prepared
from lowrank_hinf.solver.compression.search import Setting, search
from lowrank_hinf.solver.hjb.equation import Equation


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "size", "insulated"),
    [("fitzhugh_nagumo", 200, True), ("shear_flow", 24, False), ("brusselator", 14, True)],
)
def test_it_converges_and_serves_at_low_modes_of_the_mesh(name, size, insulated):
    model = getattr(hard_models, name)(size)
    energy = lh.future_energy(model.system, 4, 1.0, backend="tucker")
    assert (energy.report.stop, energy.report.scope) == ("converged", "drawn") and energy.report.rank < 100
    assert max(energy.check(hard_models.LowModes(model, insulated)(np.random.default_rng(0), 6)).values()) < 0.02


def test_a_field_in_other_units():
    model, units = hard_models.fitzhugh_nagumo(150), Units(np.repeat([1e3, 1e-6], 150), time=1e3)
    energy = lh.future_energy(units.system(model.system), 4, 1.0, backend="tucker")
    X = hard_models.LowModes(model, True)(np.random.default_rng(0), 3) / units.states
    assert max(term_errors(energy, X).values()) < 0.02


@pytest.mark.slow
def test_where_nothing_smooths_it_says_what_to_give():
    model = hard_models.network(400)
    workspace = prepared(Request(Equation(model.system, "future", 1.0), 4, 1e-4, None, 0))
    assert workspace.interest.most_rank <= 144
    workspace.interest = replace(workspace.interest, most_rank=24)
    outcome = search(PackedFormat(workspace, 4), Setting(16))
    assert outcome.stop.reason == "rough states" and "Tucker(states=" in outcome.stop.advice and outcome.best.rank <= 24
    assert lh.future_energy(model.system, 4, 1.0, backend=lh.Tucker(1e-2, model.x0)).report.converged


def test_the_scope_and_the_reason_are_data_and_are_saved(tmp_path):
    model = lh.models.heat(32)
    expected = {lh.Dense(): ("all", None), lh.Tucker(states=model.x0, rank=4): ("given", "fixed rank")}
    for backend, facts in expected.items():
        (energy := lh.future_energy(model.system, 4, 0.5, backend=backend)).save(tmp_path / "energy.h5")
        for report in (energy.report, lh.load_energy(tmp_path / "energy.h5").report):
            assert (report.scope, report.stop) == facts
