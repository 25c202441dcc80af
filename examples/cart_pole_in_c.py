"""A cart-pole that is balanced by compiled C code, from the cart's position and the pole's angle at 100 Hz.

The controller is designed here, exported, compiled with `cc`, and called through ctypes. The plant is integrated by
SciPy from its own equations, with a pole that is 5% heavier than the model's.
"""

import ctypes
import subprocess
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp

import lowrank_hinf as lh

PERIOD, NOISE = 0.01, 1e-3
GLUE = """#include "cart.h"
static cart_state state;
void start(void) { cart_init(&state); }
double step(double position, double angle) {
    double y[2] = {position, angle}, u;
    cart_step(&state, y, 0, &u);
    return u;
}
"""


def states(rng, count):
    return rng.uniform(-1, 1, (count, 4)) * [1, 0.3, 0.8, 0.3]


def plant(t, x, force, heavier=1.05):
    _, speed, angle, spin = x
    coupling = heavier * np.cos(angle) / 15
    mass = [[2 / 3, -coupling], [-coupling, heavier * 2 / 75]]
    loads = [force - speed / 10 - heavier * spin**2 * np.sin(angle) / 15, heavier * 0.6 * np.sin(angle)]
    cart, pole = np.linalg.solve(mass, loads)
    return [speed, cart, spin, pole]


law = lh.regulator(lh.models.cart_pole().system, 4, Q=np.diag([3, 0, 3, 0]), R=1).controller(limits=(-20, 20))
loop = lh.output_feedback(law, states, PERIOD, sensors=np.eye(4)[[0, 2]], noise=NOISE)
print(loop.report)

with tempfile.TemporaryDirectory() as name:
    loop.export_c(folder := Path(name), "cart")
    (folder / "glue.c").write_text(GLUE)
    command = ["cc", "-std=c99", "-O2", "-shared", "-fPIC", "glue.c", "cart.c", "-lm", "-o", "cart.so"]
    subprocess.run(command, cwd=folder, check=True)
    firmware = ctypes.CDLL(str(folder / "cart.so"))
firmware.step.argtypes, firmware.step.restype = [ctypes.c_double] * 2, ctypes.c_double

firmware.start()
rng, path, forces = np.random.default_rng(0), [np.array([0.5, 0, 0.7, 0])], []
for _ in range(500):
    forces.append(firmware.step(*path[-1][::2] + NOISE * rng.standard_normal(2)))
    path.append(solve_ivp(plant, (0, PERIOD), path[-1], args=(forces[-1],), rtol=1e-6).y[:, -1])
print(f"after 5 s the cart is at {path[-1][0]:.3f} m, and the pole at {path[-1][2]:.3f} rad")

figure, (above, below) = plt.subplots(2, sharex=True, layout="constrained")
above.plot(PERIOD * np.arange(len(path)), np.array(path)[:, ::2], label=["cart, m", "pole, rad"])
above.legend()
below.stairs(forces, PERIOD * np.arange(len(path)))
below.set(xlabel="seconds", ylabel="force, N")
plt.show()
