"""The built-in models by name, for the command line and for sweeps."""

from collections.abc import Callable

from ..errors import InputError
from .mechanical import cart_pole, duffing_chain, f8_aircraft
from .model import Model
from .pde import allen_cahn_2d, burgers, heat, kuramoto_sivashinsky, reaction_diffusion_3d
from .reactor import tubular_reactor

_BUILDERS: list[Callable[..., Model]] = [
    heat,
    burgers,
    allen_cahn_2d,
    reaction_diffusion_3d,
    kuramoto_sivashinsky,
    duffing_chain,
    f8_aircraft,
    cart_pole,
    tubular_reactor,
]
CATALOGUE = {builder.__name__: builder for builder in _BUILDERS}


def takes_size(name: str) -> bool:
    return CATALOGUE[name] not in (f8_aircraft, cart_pole)


def build_model(name: str, size: int | None, /, **parameters: object) -> Model:
    if size is not None and not takes_size(name):
        raise InputError(f"the model {name} has a fixed size")
    return CATALOGUE[name](*([] if size is None else [size]), **parameters)
