"""Optimal trajectories, which give an energy without any tensor. They solve one boundary-value problem:

    E x' = ∂H/∂μ,    Eᵀμ' = - ∂H/∂x,    ∂H/∂u = 0,    x(0) given and x(∞) = 0,  for H = μᵀ(f + g u) + the running cost.

It is solved in two forms, both about the linear closed loop and on the steps of `stepping`. `series` and `expansion`
expand it in powers of x(0), which gives the terms of the energy. `whole` takes it as it is, which gives their sum.
"""
