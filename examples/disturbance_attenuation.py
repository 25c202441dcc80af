"""A gust that the nonlinear H∞ law attenuates within gamma, and the linear one does not.

The plant is a mass on a spring that softens, x'' = -x + x³ - x'/2 + u + w. Both laws come from one game, and are the
same near the origin. The gain of a run from rest is the norm of (y, u) over that of w.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import trapezoid

import lowrank_hinf as lh

plant = lh.NonlinearSystem.from_function(lambda x, u: [x[1], -x[0] + x[0] ** 3 - x[1] / 2 + u[0] + u[1]], 2, 2)
gamma = 1.15 * lh.smallest_gamma(plant, "regulator", disturbances=[1])
game = lh.regulator(plant, degree=4, disturbances=[1], gamma=gamma)
times = np.linspace(0, 20, 801)


def gust(t):
    return [0.0, 1.8 * np.sin(np.pi * t / 4) ** 2 * (t < 4)]


figure, ax = plt.subplots(layout="constrained")
gains = {}
for name, degree in (("linear", 1), ("cubic", 3)):
    run = lh.simulate(plant, [0, 0], (0, 20), game.controller(degree), inputs=gust, t_eval=times, rtol=1e-6)
    u, w = run.inputs.T
    squares = trapezoid((run.outputs**2).sum(axis=1) + u**2, run.t), trapezoid(w**2, run.t)
    gains[name] = np.inf if run.blew_up else np.sqrt(squares[0] / squares[1])
    print(f"{name} law: gain {gains[name]:.3f}, for gamma = {gamma:.3f}")
    ax.plot(run.t, run.states[:, 0], label=f"{name} law")
ax.plot(times, [gust(t)[1] for t in times], ":", color="0.5", label="disturbance")
ax.set(xlabel="t", ylabel="position")
ax.legend()
plt.show()
