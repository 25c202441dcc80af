"""The adapters, against the real packages."""

import control
import numpy as np
import opinf
import pytest
from pymor.models.iosys import LTIModel
from pymor.reductors.bt import BRBTReductor, LQGBTReductor
from pymor.solvers.matrix_equations.default import MatrixEquationSolvers
from pymor.solvers.matrix_equations.equations import PositiveRiccatiEquation, RiccatiEquation
from support import error, general_system, random_matrices

import lowrank_hinf as lh
from lowrank_hinf.plants.systems.system import dynamics_of

HEAT = lh.models.heat(160).system


@pytest.mark.slow
@pytest.mark.parametrize("trans", [False, True])
@pytest.mark.parametrize(
    ("kind", "name", "weight"),
    [(RiccatiEquation, "RiccatiSolver", 1), (PositiveRiccatiEquation, "PositiveRiccatiSolver", 1e4)],
)
@pytest.mark.parametrize("crossed", [False, True])
def test_pymor_riccati_solvers(kind, name, weight, trans, crossed):
    S = None if not crossed else HEAT.B / 2 if trans else HEAT.C / 2
    equation = kind.from_matrices(HEAT.A, HEAT.E, HEAT.B, HEAT.C, R=weight * (np.eye(4) + 0.2), S=S, trans=trans)
    Z = equation.solve_lr(getattr(lh.adapters.pymor, name)()).to_numpy()
    assert Z.shape[1] < HEAT.n and error(Z @ Z.T, equation.solve()) < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("reductor", [LQGBTReductor, lambda model: BRBTReductor(model, gamma=100)])
def test_pymor_balanced_truncation_on_our_solver(reductor):
    ours = MatrixEquationSolvers(
        riccati_lr=lh.adapters.pymor.RiccatiSolver(), positive_riccati_lr=lh.adapters.pymor.PositiveRiccatiSolver()
    )
    responses = []
    for solvers in (ours, None):
        model = LTIModel.from_matrices(HEAT.A, HEAT.B, HEAT.C, E=HEAT.E, matrix_equation_solvers=solvers)
        responses.append(reductor(model).reduce(6).transfer_function.freq_resp(np.array([0.01, 0.3, 5])))
    assert error(*responses) < 1e-6


def test_pymor_models():
    system = lh.adapters.pymor.from_lti_model(LTIModel.from_matrices(HEAT.A, HEAT.B, HEAT.C, E=HEAT.E), F=HEAT.F)
    assert (system.A != HEAT.A).nnz == (system.E != HEAT.E).nnz == 0 and list(system.F) == [3]
    direct = lh.adapters.pymor.from_lti_model(LTIModel.from_matrices(HEAT.A, HEAT.B, HEAT.C, D=np.eye(4)))
    assert np.array_equal(direct.D, np.eye(4))
    with pytest.raises(lh.InputError, match="discrete"):
        lh.adapters.pymor.from_lti_model(LTIModel.from_matrices(HEAT.A, HEAT.B, HEAT.C, sampling_time=0.1))


def test_control_state_space_gives_its_lqr():
    A, B, C, _ = random_matrices(0, 3)
    energy = lh.future_energy(lh.adapters.control.from_state_space(control.ss(A, B, C, 0)), 2, 1.0)
    assert error(energy.controller().jacobian(np.zeros(3)), -control.lqr(A, B, C.T @ C, np.eye(2))[0]) < 1e-10
    with pytest.raises(lh.InputError, match="discrete"):
        lh.adapters.control.from_state_space(control.ss(A, B, C, 0, dt=0.1))


@pytest.mark.slow
def test_control_closes_the_loop():
    system, x0, times = general_system(), [0.2, -0.1, 0.1], np.linspace(0, 2, 5)
    controller = lh.future_energy(system, 4, 1.0).controller()
    parts = [lh.adapters.control.system_to_nlsys(system), lh.adapters.control.controller_to_nlsys(controller)]
    loop = control.interconnect(parts, inplist=[], outlist=["y[0]", "y[1]"])
    response = control.input_output_response(loop, times, 0, x0, solve_ivp_kwargs={"rtol": 1e-9, "atol": 1e-12})
    assert error(response.outputs.T, lh.simulate(system, x0, (0, 2), controller, t_eval=times).outputs) < 1e-6


def fitted(operators, kind=opinf.models.ContinuousModel):
    rng = np.random.default_rng(0)
    return kind(operators).fit(*rng.standard_normal((2, 3, 200)), rng.standard_normal((2, 200)))


def test_opinf_operators():
    ops = opinf.operators
    for operators in (
        "AHGBN",
        [ops.LinearOperator(), ops.QuarticOperator(), ops.PolynomialOperator(3), ops.InputOperator()],
    ):
        model = fitted(operators)
        dynamics = dynamics_of(lh.adapters.opinf.from_model(model))
        x = np.array([[0.3], [-1], [2]])
        u = np.array([[1.0], [-2]])
        assert error(dynamics.forces(x, u)[:, 0], model.rhs(0, x[:, 0], lambda t, u=u: u[:, 0])) < 1e-12


def test_opinf_refusals():
    for model, match in (
        (fitted("AB", opinf.models.DiscreteModel), "discrete"),
        (opinf.models.ContinuousModel("AB"), "fit the model"),
    ):
        with pytest.raises(lh.InputError, match=match):
            lh.adapters.opinf.from_model(model)


def test_a_start_off_the_constraint_in_python_control():
    system, t = lh.PolynomialSystem(-np.eye(2), [1, 1], [1, 1], J=[1, 0]), np.linspace(0, 20, 21)
    options = {"solve_ivp_kwargs": {"rtol": 1e-9, "atol": 1e-12}}
    response = control.input_output_response(lh.adapters.control.system_to_nlsys(system), t, 0, [1, 1], **options)
    run = lh.simulate(system, [1, 1], (0, 20), t_eval=t)
    assert pytest.approx(np.hstack([run.outputs, run.states]), abs=1e-7) == response.outputs.T
    assert run.outputs[:, 0] == pytest.approx(np.exp(-t), abs=1e-7) and abs(response.states[0, -1]) < 1e-7
