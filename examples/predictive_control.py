"""Predictive control of the F-8 near its stall: an energy as the terminal cost shortens the horizon that is needed."""

import casadi
import numpy as np

import lowrank_hinf as lh
from lowrank_hinf.adapters.casadi import to_function

STEP, SAMPLES = 0.1, 120  # seconds, and how many the loop runs for

system, x0 = lh.models.f8_aircraft().system, np.array([np.radians(25), 0, 0])
energy = lh.future_energy(system, degree=4, eta=1.0)
rate, x, u = to_function(system), casadi.SX.sym("x", 3), casadi.SX.sym("u")

ode = {"x": x, "p": u, "ode": rate(x, u), "quad": (casadi.sumsqr(casadi.DM(system.C) @ x) + u**2) / 2}
moved = casadi.integrator("moved", "rk", ode, 0, STEP, {"number_of_finite_elements": 2, "simplify": True})


def closed_loop_cost(horizon, terminal_cost):
    start, inputs = casadi.MX.sym("start", 3), casadi.MX.sym("inputs", horizon)
    state, cost = start, 0
    for k in range(horizon):
        step = moved(x0=state, p=inputs[k])
        state, cost = step["xf"], cost + step["qf"]
    quiet = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes", "expand": True}
    planner = casadi.nlpsol("planner", "ipopt", {"x": inputs, "p": start, "f": cost + terminal_cost(state)}, quiet)
    state, plan, total = x0, np.zeros(horizon), 0.0
    for _ in range(SAMPLES):
        plan = planner(x0=plan, p=state, lbx=-0.3, ubx=0.3)["x"]
        step = moved(x0=state, p=plan[0])
        state, total = step["xf"], total + float(step["qf"])
        if not float(casadi.norm_inf(state)) < 3:
            return np.inf
    return total


optimum = lh.optimal_trajectory(energy, x0, limits=(-0.3, 0.3), tol=1e-4).value
terminal_costs = {"none": lambda state: 0, "energy": to_function(energy)}
excess = {(name, N): closed_loop_cost(N, V) / optimum - 1 for name, V in terminal_costs.items() for N in (10, 30)}
for (name, horizon), share in excess.items():
    print(f"terminal cost {name:6}  horizon {horizon * STEP:.1f} s  cost above the optimum {share:.1%}")
