"""Benchmark models. Each function returns a `Model`, assembled in time and memory proportional to its size."""

from .mechanical import cart_pole, duffing_chain, f8_aircraft
from .model import Model
from .pde import allen_cahn_2d, burgers, heat, kuramoto_sivashinsky, reaction_diffusion_3d
from .reactor import tubular_reactor

__all__ = [
    "Model",
    "allen_cahn_2d",
    "burgers",
    "cart_pole",
    "duffing_chain",
    "f8_aircraft",
    "heat",
    "kuramoto_sivashinsky",
    "reaction_diffusion_3d",
    "tubular_reactor",
]
