"""An unstable tubular reactor that is held at three set points from three thermometers, under a load.

The model has 32 states and Arrhenius's rate. Its input is the wall's temperature, which is 0.005 warmer than the
controller knows. Temperatures are in units of the feed's.
"""

import matplotlib.pyplot as plt
import numpy as np

import lowrank_hinf as lh

SET_POINTS, NOISE = [0.0, 0.003, -0.003], 1e-4
reactor = lh.models.tubular_reactor(cells=16).system
thermometers = np.eye(32)[[19, 25, 31]]


def states(rng, count):
    """The concentration and the temperature are off by the same amount all along the tube."""
    return np.repeat(rng.uniform(-1, 1, (count, 2)) * [0.05, 0.02], 16, axis=1)


def reference(t):
    return SET_POINTS[min(2, int(t / 12))]


law = lh.regulator(reactor, degree=2, R=1).controller()
loop = lh.output_feedback(law, states, period=0.05, sensors=thermometers, noise=NOISE, order=6, track=[0], tol=0.2)
print(loop.report)

run = lh.simulate(reactor, np.zeros(32), (0, 36), loop, reference=reference, inputs=lambda t: 0.005, rtol=1e-3)
tracked = run.states @ thermometers[0]
errors = np.abs(tracked[:720].reshape(3, 240)[:, 200:].mean(axis=1) - SET_POINTS)
print("the steady errors, over the noise of one sample:", (errors / NOISE).round(2))

figure, (above, below) = plt.subplots(2, sharex=True, layout="constrained")
above.plot(run.t, tracked, label="first thermometer")
above.plot(run.t, [reference(t) for t in run.t], "k:", label="set point")
above.legend()
below.plot(run.t, run.inputs)
below.set(xlabel="residence times", ylabel="wall temperature")
plt.show()
