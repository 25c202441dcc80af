"""Feedback that ends the vortex shedding behind a cylinder, from the matrices of the flow.

Run it with the path of cylinderwake__mats_NV5824_Re1_bccontrol_palpha1.mat. That file is by Maximilian Behr, Peter
Benner and Jan Heiland (arXiv:1707.08711), from the repository highlando/nse_quadform_mats, under the MIT licence.
Six body forces act just behind the cylinder, and the cost is on eight mean velocities further downstream.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import scipy.io

import lowrank_hinf as lh

REYNOLDS = 95
DISTURBANCE = 0.05  # the largest velocity in the unstable mode at the start
SWITCHED_ON = 1.8  # the shedding has grown fivefold; soon after, this coarse mesh would no longer resolve it
END = 8.0


def design(data):
    """The flow about its steady state, its rightmost poles and modes, and the regulator."""
    A = -(data["A"] / REYNOLDS + data["L1"] + data["L2"])
    flow = lh.PolynomialSystem(A, data["B"], data["Cv"], {2: -data["H"]}, data["M"], J=data["J"])
    inflow = {"constant": data["fv"] + data["fv_diff"] / REYNOLDS + data["fv_conv"], "offset": data["fp_div"]}
    system = flow.about(lh.equilibrium(flow, **inflow), **inflow)
    values, modes = lh.poles(system, 2)
    backend = lh.Tucker(states=[modes[0].real, modes[0].imag])
    return system, values, modes, lh.regulator(system, 3, backend=backend)


def run(system, modes, value):
    """The shedding grows from a small disturbance, and then meets the feedback."""
    start = DISTURBANCE * modes[0].real / np.abs(modes[0].real).max()
    times = np.linspace(0, SWITCHED_ON, 61)
    free = lh.simulate(system, start, (0, SWITCHED_ON), t_eval=times, rtol=1e-3)
    times = np.linspace(SWITCHED_ON, END, 241)
    held = lh.simulate(system, free.states[-1], (SWITCHED_ON, END), value.controller(), t_eval=times, rtol=1e-3)
    return free, held


def draw(data, free, held):
    figure, (before, after, history) = plt.subplots(3, 1, figsize=(9, 7), layout="constrained")
    across = data["yinds"].ravel()
    limit = np.abs(free.states[-1, across]).max()
    for ax, part, title in ((before, free, "without feedback"), (after, held, "under feedback")):
        levels = np.linspace(-limit, limit, 22)
        filled = ax.tricontourf(*data["coors"].T, part.states[-1, across], levels, cmap="RdBu_r")
        ax.add_patch(plt.Circle((0.2, 0.2), 0.05, color="grey"))
        ax.set(title=f"t = {part.t[-1]:g}, {title}", aspect="equal")
        history.plot(part.t, part.outputs[:, -2], label=title)
    figure.colorbar(filled, ax=[before, after], label="cross velocity, less the steady one", format="%.2f")
    history.set(xlabel="t", ylabel="cross velocity at a sensor")
    history.legend()
    return figure


if __name__ == "__main__":
    data = scipy.io.loadmat(sys.argv[1])
    system, values, modes, value = design(data)
    print("open loop:  ", values.round(3))
    print("closed loop:", lh.poles(system, 2, controller=value.controller())[0].round(3))
    print(value.report)
    draw(data, *run(system, modes, value)).savefig("cylinder_wake.png", dpi=90)
