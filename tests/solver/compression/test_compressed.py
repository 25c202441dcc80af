"""The Tucker and tensor-train backends: the tolerance holds, the reported error is honest, and a miss is marked."""

import math

import numpy as np
import pytest
import scipy.sparse as sp
from support import draws, error, sine_states, term_errors

import lowrank_hinf as lh
from lowrank_hinf.numerics.tensors.ordered_train import ordered_train
from lowrank_hinf.numerics.tensors.packed import PackedCore
from lowrank_hinf.numerics.tensors.shears import shear
from lowrank_hinf.numerics.tensors.train_core import TrainCore
from lowrank_hinf.solver.backends.auto import Auto
from lowrank_hinf.solver.compression.basis import Basis
from lowrank_hinf.solver.compression.packed_format import PackedFormat
from lowrank_hinf.solver.compression.search import Stop
from lowrank_hinf.solver.hjb.report import Reason

BOTH = pytest.mark.parametrize("backend", [lh.Tucker, lh.TensorTrain])
HEAT = lh.models.heat(256)
SMOOTH = sine_states(HEAT.nodes, 30)
NO_ROOM = Stop(Reason.LIMIT, "no room")


def check(energy, X, tol):
    report = energy.report
    assert report.converged and max(report.errors.values()) <= tol
    for k, true in term_errors(energy, X).items():
        assert true <= max(1e-9, min(tol, 10 * report.errors[k]))


def noise(rng, count, n=255):
    return rng.standard_normal((count, n))


@pytest.mark.slow
def test_heat_to_six_digits_at_low_rank():
    model = lh.models.heat(1024)
    states = sine_states(model.nodes, 30)
    energy = lh.future_energy(model.system, 4, 0.5, backend=lh.Tucker(tol=1e-6, states=states))
    check(energy, draws(states), 1e-6)
    assert energy.report.ranks[4] <= 60
    assert energy(model.x0) == pytest.approx(7.294763719e-2, rel=1e-7)


@pytest.mark.slow
@pytest.mark.usefixtures("threads")
def test_auto_compresses_a_large_model_on_the_default_states():
    model = lh.models.heat(2**14)
    assert lh.plan(model.system, 4).backend == "tucker" and "default family" in repr(lh.plan(model.system, 4))
    energy = lh.future_energy(model.system, 4, 0.5)
    assert energy(model.x0) == pytest.approx(7.2983217e-2, rel=3e-6)
    assert "tucker" in repr(energy) and "default family" in repr(energy)
    cases = {(64, 4): "dense", (16, 10): "dense", (1024, 6): "tucker", (1024, 10): "sparse", (1024, 24): "tt"}
    assert {(n, d): lh.plan(lh.models.heat(n).system, d).backend for n, d in cases} == cases


def cases():
    burgers, plate, chain = lh.models.burgers(300), lh.models.allen_cahn_2d(16), lh.models.duffing_chain(80)
    waves, ring = sine_states(chain.nodes[:80], 1, 3), lh.models.kuramoto_sivashinsky(200)
    heat, identity = HEAT.system, sp.eye(255)
    terms = {
        "G": {1: lh.FactoredTerm(heat.E / 10, [identity, heat.B * 65])},
        "H": {2: lh.FactoredTerm(heat.C, [identity] * 2)},
    }
    return {
        "burgers": (burgers.system, 5, 0.5, sine_states(burgers.nodes, 1)),
        "negative eta": (burgers.system, 4, -0.1, sine_states(burgers.nodes, 1)),
        "open loop": (heat, 6, 0.0, SMOOTH),
        "unstable, 2-D": (
            plate.system,
            4,
            1.0,
            lambda rng, c: (
                rng.standard_normal((c, 4)) @ np.cos(np.pi * np.arange(4)[:, None] * plate.nodes[:, 0]) + plate.x0
            ),
        ),
        "mechanical": (chain.system, 4, 1.0, lambda rng, c: np.hstack([waves(rng, c), waves(rng, c)])),
        "finite differences": (
            ring.system,
            4,
            1.0,
            lambda rng, c: rng.standard_normal((c, 3)) @ np.cos(np.arange(1, 4)[:, None] * ring.nodes * np.pi / 6 + 1),
        ),
        "C = I": (lh.PolynomialSystem(heat.A, heat.B, identity / 16, heat.F, heat.E), 4, 1.0, SMOOTH),
        "dense A": (lh.PolynomialSystem(heat.A.toarray(), heat.B, heat.C, heat.F, heat.E), 4, 0.5, SMOOTH),
        "G and H": (lh.PolynomialSystem(heat.A, heat.B, heat.C, heat.F, heat.E, **terms), 4, 0.5, SMOOTH),
    }


@pytest.mark.slow
@BOTH
@pytest.mark.parametrize("name", cases())
def test_tolerance_holds_on_fresh_draws(backend, name):
    system, degree, eta, states = cases()[name]
    energy = lh.future_energy(system, degree, eta, backend=backend(tol=1e-3, states=states))
    check(energy, draws(states, 12), 1e-3)
    assert energy.report.rank < system.n / 2


@pytest.mark.slow
@BOTH
def test_past_energy_of_a_fully_actuated_model(backend):
    model = lh.models.heat(128)
    system = lh.PolynomialSystem(model.system.A, model.system.E, model.system.C, model.system.F, model.system.E)
    states = sine_states(model.nodes, 30, 3)
    check(lh.past_energy(system, 4, 0.5, backend=backend(tol=1e-3, states=states)), draws(states, 12), 1e-3)


@BOTH
def test_errors_at_given_states_and_the_feedback_beside_them(backend):
    model = lh.models.burgers(64)
    X = draws(sine_states(model.nodes, 1), 3)
    energy, true = (lh.future_energy(model.system, 4, 0.5, backend=b) for b in (backend(tol=1e-4, states=X), "dense"))
    assert energy.report.errors[4] == pytest.approx(error(energy.terms(X)[4], true.terms(X)[4]), rel=0.3)
    top = [e.feedback(X) - e.truncate(3).feedback(X) for e in (energy, true)]
    assert energy.report.feedback_errors[4] == pytest.approx(error(*top), rel=0.3)
    assert "trajectories" in energy.report.method


@pytest.fixture(params=["through packed cores", "as trains throughout"])
def either_way(request, monkeypatch):
    if request.param == "as trains throughout":
        monkeypatch.setattr(PackedFormat, "limit", lambda form, rank: NO_ROOM if form.degree > 6 and rank > 2 else None)


@pytest.mark.slow
@pytest.mark.parametrize("states", [HEAT.x0 * np.exp(-HEAT.nodes / 10), SMOOTH], ids=["one state", "a family"])
def test_a_train_keeps_the_feedback_along_the_trajectory(states):
    x = states if isinstance(states, np.ndarray) else draws(states)[0]
    train, fine = (
        lh.future_energy(HEAT.system, 6, 1.0, backend=b) for b in (lh.TensorTrain(1e-4, states), lh.Tucker(1e-6, x))
    )
    X = lh.simulate(HEAT.system, 1e-3 * x, (0, 20), fine.controller(1), t_eval=np.geomspace(0.1, 20, 8)).states * 1e3
    assert error(*(energy.controller(5)(X) - energy.controller(3)(X) for energy in (train, fine))) < 1e-2


@pytest.mark.slow
def test_auto_goes_on_with_packed_cores_or_trains_where_sparse_ones_fail(either_way, request, monkeypatch):
    monkeypatch.setattr("lowrank_hinf.solver.compression.sparse_format.solve_sparse", lambda M, rhs, *_: (rhs, False))
    energy = lh.future_energy(HEAT.system, 8, 0.5, backend=Auto({"tol": 1e-2, "states": HEAT.x0}))
    assert energy.report.backend == ("tt" if "throughout" in request.node.name else "tucker")
    check(energy, HEAT.x0, 1e-2)


@pytest.mark.parametrize(("size", "degree"), [(1, 3), (2, 5), (5, 3), (4, 6)])
def test_shears_and_the_ordered_train_keep_the_polynomial(size, degree):
    rng = np.random.default_rng(0)
    core, M = PackedCore.from_dense(rng.standard_normal((size,) * degree)), rng.standard_normal((size, size))
    changed, Z = PackedCore(core.data.copy(), size, degree), rng.standard_normal((30, size))
    true = core.values(Z @ M[:, shear(changed, M)].T)
    assert error(changed.values(Z), true) < 1e-11
    assert error(TrainCore(ordered_train(changed, 1e-13), 1e-13).values(Z), true) < 1e-10


@pytest.mark.slow
@pytest.mark.usefixtures("threads")
def test_tensor_train_at_degree_eight(either_way):
    energy = lh.future_energy(HEAT.system, 8, 0.5, backend=lh.TensorTrain(tol=1e-3, states=SMOOTH))
    check(energy, draws(SMOOTH), 1e-3)
    assert len(energy.report.train_ranks[8]) == 7 and energy.report.nbytes < 8 * math.comb(energy.report.rank + 7, 8)


def test_full_basis_where_nothing_compresses():
    system = lh.models.heat(32).system
    energy = lh.future_energy(system, 4, 0.5, backend=lh.Tucker(tol=1e-8, states=lambda rng, c: noise(rng, c, 31)))
    assert energy.report.ranks[4] == 31
    check(energy, noise(np.random.default_rng(5), 8, 31), 1e-8)


@pytest.mark.slow
@BOTH
def test_fixed_rank_reports_its_error(backend):
    energy = lh.future_energy(HEAT.system, 4, 0.5, backend=backend(rank=6, states=SMOOTH))
    assert energy.report.ranks[4] == 6
    assert 0.1 < term_errors(energy, draws(SMOOTH))[4] / energy.report.errors[4] < 10
    with pytest.warns(lh.AccuracyWarning, match="raise rank"):
        assert not lh.future_energy(HEAT.system, 4, 0.5, backend=backend(1e-8, SMOOTH, rank=6)).report.converged


@BOTH
def test_a_rank_above_the_true_one(backend):
    unit = np.eye(30)[0]
    system = lh.PolynomialSystem(
        -np.diag(np.arange(1.0, 31)), unit, unit, {2: lh.SparseTerm([0], [[0, 0]], [1], (30, 30))}
    )
    for rank, expected in ((10, 1), (99, 30)):
        energy = lh.future_energy(system, 4, 0.5, backend=backend(rank=rank, states=unit))
        assert energy.report.ranks[4] == expected
        check(energy, unit, 1e-5)


@pytest.mark.slow
def test_rough_states_beyond_memory_warn(memory):
    memory(1.5e8)
    with pytest.warns(lh.AccuracyWarning, match="error reached is .* (memory|smoother)"):
        energy = lh.future_energy(HEAT.system, 4, 0.5, backend=lh.Tucker(tol=1e-8, states=noise))
    assert not energy.report.converged and "NOT converged" in repr(energy)
    assert term_errors(energy, draws(noise))[4] < 10 * energy.report.errors[4]


@pytest.mark.slow
def test_train_ranks_stop_at_the_memory_limit(memory):
    memory(3e7)
    with pytest.warns(lh.AccuracyWarning, match="error reached is .*train ranks reached"):
        energy = lh.future_energy(HEAT.system, 10, 0.5, backend=lh.TensorTrain(tol=1e-6, states=HEAT.x0))
    assert not energy.report.converged


def test_an_unstable_projection_is_not_used(monkeypatch):
    honest, spoilt = Basis.subspace, []

    def subspace(self, rank):
        space = honest(self, rank)
        if len(spoilt) < 5:
            spoilt.append(rank)
            space.closed[0, 0] = 1e3
        return space

    monkeypatch.setattr(Basis, "subspace", subspace)
    check(lh.future_energy(HEAT.system, 4, 0.5, backend=lh.Tucker(states=SMOOTH)), draws(SMOOTH), 1e-4)
    assert len(spoilt) == 5


@BOTH
def test_a_term_that_cancels_exactly(backend):
    spin = lh.SparseTerm([0, 1], [[1, 2], [0, 2]], [1, -1], (3, 3))  # conserves |x|², and W₂ is a multiple of I
    energy = lh.future_energy(
        lh.PolynomialSystem(-np.eye(3), np.eye(3), np.eye(3), {2: spin}), 4, 1.0, backend=backend()
    )
    assert energy.report.converged and energy([1, 2, 3]) == pytest.approx(7 * (np.sqrt(2) - 1))


@pytest.mark.slow
@BOTH
def test_same_seed_same_result(backend):
    first, again, other = (lh.future_energy(HEAT.system, 4, 0.5, backend=backend(seed=s))(HEAT.x0) for s in (1, 1, 2))
    assert first == again != other


@pytest.mark.slow
@BOTH
@pytest.mark.parametrize("source", ["dense", lh.TensorTrain(tol=1e-6)])
def test_compress(backend, source):
    model = lh.models.burgers(48)
    X = draws(sine_states(model.nodes, 1, 3), 4)
    original = lh.future_energy(model.system, 4, 0.5, backend=source)
    energy = original.compress(backend(tol=1e-3, states=X))
    check(energy, X, 1e-3)
    assert energy.report.backend == backend.name and energy.report.nbytes < original.report.nbytes


def test_a_state_with_little_energy_gets_a_finer_riccati_solution():
    ripple = np.sin(HEAT.nodes * 4 * np.pi) * np.exp(-((HEAT.nodes - 14) ** 2) / 8)
    found, true = (lh.future_energy(HEAT.system, 2, 0.5, backend=b) for b in (lh.Tucker(states=ripple), "dense"))
    assert found(ripple) == pytest.approx(true(ripple), rel=1e-5)


def test_exact_terms_on_the_heat_table():
    model = lh.models.heat(1024)
    terms = lh.exact_terms(model.system, [model.x0, 0 * model.x0], 4, 0.5)
    assert terms[2] == pytest.approx([7.154762578e-2, 0], rel=1e-9)
    assert terms[2] + terms[3] + terms[4] == pytest.approx([7.294763719e-2, 0], rel=1e-9)


@pytest.mark.slow
def test_a_train_of_a_fixed_rank_is_about_as_accurate_as_tucker():
    model = lh.models.heat(256)
    x = np.exp(-((model.nodes / model.nodes.max() - 0.3) ** 2) / 0.01)
    tucker, train = (
        lh.future_energy(model.system, 8, 0.5, backend=b(rank=12, states=x)) for b in (lh.Tucker, lh.TensorTrain)
    )
    assert train.report.errors[8] < 3 * tucker.report.errors[8] < 0.1
    assert train.report.rank == 12 >= max(max(ranks) for ranks in train.report.train_ranks.values())


def test_a_fixed_rank_that_is_of_no_use_warns():
    with pytest.warns(lh.AccuracyWarning, match="raise rank"):
        lh.future_energy(lh.models.heat(32).system, 4, 0.5, backend=lh.Tucker(rank=1))
