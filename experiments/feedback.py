"""Linear against higher-degree feedback: the F-8 recovering from a stall, and the heat model from growing states."""

import matplotlib.pyplot as plt
import numpy as np
from harness import header, row, save

import lowrank_hinf as lh

DEGREES = (1, 3, 5, 7)


def study(title, system, energy, starts, end, ax, shown, signal):
    controllers = {degree: energy.controller(degree) for degree in DEGREES}
    header(title, *(f"cost, degree {degree}" for degree in DEGREES))
    for label, x0 in starts.items():
        runs = {degree: lh.simulate(system, x0, (0, end), c, rtol=1e-7, bound=50) for degree, c in controllers.items()}
        row(label, *("blows up" if run.blew_up else f"{run.cost:.5g}" for run in runs.values()))
        for degree, run in runs.items() if label == shown else ():
            ax.plot(run.t, signal(run), label=f"degree {degree}" + " (blows up)" * run.blew_up)
    ax.legend()


figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
f8 = lh.models.f8_aircraft().system
starts = {f"{angle}°": [np.radians(angle), 0, 0] for angle in (20, 25, 27, 30, 35)}
study(
    "F-8, angle of attack",
    f8,
    lh.future_energy(f8, 8, 1.0),
    starts,
    12,
    left,
    "27°",
    lambda r: np.degrees(r.states[:, 0]),
)
left.set(xlabel="time, s", ylabel="angle of attack, degrees", ylim=(-5, 45), title="F-8 from a stall at 27°")

heat = lh.models.heat(128)
energy = lh.future_energy(heat.system, 8, 1.0, backend=lh.Tucker(1e-4, heat.x0))
starts = {f"{scale} x₀": scale * heat.x0 for scale in (1, 2, 3, 4, 5)}
study("heat, n = 127", heat.system, energy, starts, 60, right, "4 x₀", lambda r: np.abs(r.states).max(axis=1))
right.set(xlabel="time", ylabel="largest |z|", xlim=(0, 25), ylim=(0, 0.8), title="heat from 4 x₀")
save(figure, "feedback.png")
