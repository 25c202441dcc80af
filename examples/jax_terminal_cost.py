"""Gradient steps in JAX on a short plan of inputs, whose cost ends in our energy.

The plant is Van der Pol's oscillator. The energy stands for all that comes after the plan, so half a second is enough.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import lowrank_hinf as lh

jax.config.update("jax_enable_x64", True)

START = np.array([0.7, 0.0])
STEP = 0.02
STEPS = 25
LEARNING_RATE = 0.3 / STEP

cubic = lh.SparseTerm([1], [[0, 0, 1]], [-1.0], (2, 2))
system = lh.PolynomialSystem([[0, 1], [-1, 1]], [0, 1], F={3: cubic})
rate = lh.adapters.arrays.to_function(system, jnp)


def cost(inputs, terminal):
    """By the midpoint rule."""

    def step(x, u):
        middle = x + STEP / 2 * rate(x, u)
        return x + STEP * rate(middle, u), STEP * (middle @ middle + u @ u) / 2

    end, costs = jax.lax.scan(step, jnp.asarray(START), inputs)
    return costs.sum() + terminal(end)


def descend(energy, count=15):
    """The cost after each gradient step."""
    terminal = lh.adapters.arrays.to_function(energy, jnp)
    with_gradient = jax.jit(jax.value_and_grad(lambda inputs: cost(inputs, terminal)))
    inputs, costs = jnp.zeros((STEPS, 1)), []
    for _ in range(count):
        value, gradient = with_gradient(inputs)
        inputs = inputs - LEARNING_RATE * gradient
        costs.append(float(value))
    return costs


energy = lh.regulator(system, degree=8)
optimum = lh.optimal_trajectory(energy, START).value
costs = {degree: descend(energy.truncate(degree)) for degree in (2, 8)}

if __name__ == "__main__":
    figure, ax = plt.subplots(figsize=(6.4, 3.6), layout="constrained")
    for degree, values in costs.items():
        ax.plot(values, "o-", label=f"ending in the energy of degree {degree}")
    ax.axhline(optimum, color="black", linestyle="--", label="the true optimum")
    ax.set(xlabel="gradient steps", ylabel="cost")
    ax.legend()
    figure.savefig("jax_terminal_cost.png", dpi=90)
