"""A saved energy of any kind, from its file."""

from os import PathLike

from .energy_file import read_energy
from .function import Energy
from .reach import stored_reach


def load_energy(path: str | PathLike[str]) -> Energy:
    """Read a file that `save` wrote. A truncated, altered or newer file raises an error.

    Parameters
    ----------
    path : file name

    Returns
    -------
    Energy
        Of the kind that was saved.
    """
    equation, coefficients, report, reach = read_energy(path)
    energy = Energy(equation, coefficients, report)
    return energy if reach is None else stored_reach(energy, *reach)
