"""A study of a regulator for Burgers' equation, over the viscosity and the degree."""

import numpy as np

import lowrank_hinf as lh

table = lh.sweep(
    lh.models.burgers,
    sizes=2048,
    degrees=[2, 3, 4],
    parameters={"viscosity": [0.02, 0.03, 0.05, 0.07, 0.1]},
    states=lambda system: 0.4 * np.exp(-(np.linspace(-3, 5, system.n) ** 2)),
    Q=lambda system: system.E,
    R=1.0,
)
print(table)
table.plot(x="viscosity", y="energy", by="degree").savefig("parameter_study.png", dpi=90)
