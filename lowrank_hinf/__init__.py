"""H∞ past and future energy functions of polynomial control systems, exact or compressed with a measured error."""

import importlib
from typing import TYPE_CHECKING, Any

from .version import __version__ as __version__

if TYPE_CHECKING:
    from . import adapters as adapters
    from . import backends as backends
    from . import models as models
    from .backends.conformance import check_backend as check_backend
    from .backends.dense import Dense as Dense
    from .backends.registry import register_backend as register_backend
    from .backends.tensor_train import TensorTrain as TensorTrain
    from .backends.tucker import Tucker as Tucker
    from .energy.function import Energy as Energy
    from .energy.loading import load_energy as load_energy
    from .energy.solve import dual_past_energy as dual_past_energy
    from .energy.solve import future_energy as future_energy
    from .energy.solve import past_energy as past_energy
    from .energy.solve import plan as plan
    from .energy.solve_reach import reach_energy as reach_energy
    from .energy.validity import validity_radius as validity_radius
    from .errors import AccuracyWarning as AccuracyWarning
    from .errors import InfeasibleError as InfeasibleError
    from .errors import InputError as InputError
    from .errors import LowrankHinfError as LowrankHinfError
    from .errors import SolveError as SolveError
    from .errors import TooLargeError as TooLargeError
    from .files.system_file import load_system as load_system
    from .files.system_file import save_system as save_system
    from .hjb.feasibility import smallest_gamma as smallest_gamma
    from .kronecker.solver import KroneckerSumSolver as KroneckerSumSolver
    from .kronecker.solver import solve_kronecker_sum as solve_kronecker_sum
    from .plots.energy import plot_energy as plot_energy
    from .plots.energy import plot_residual as plot_residual
    from .reduction.balance import balance as balance
    from .reduction.loading import load_result as load_result
    from .reduction.reduce import reduce as reduce
    from .simulation.simulate import simulate as simulate
    from .studies.comparison import compare as compare
    from .studies.sweeping import sweep as sweep
    from .systems.system import PolynomialSystem as PolynomialSystem
    from .systems.terms import FactoredTerm as FactoredTerm
    from .systems.terms import SparseTerm as SparseTerm
    from .tensors.symmetric import SymmetricTensor as SymmetricTensor
    from .trajectories.exact import exact_terms as exact_terms

# Names are imported on first use, so that the command line answers --help without loading numba.
_SUBPACKAGES = ["adapters", "backends", "models"]
_MODULES = {
    "backends.dense": ["Dense"],
    "backends.registry": ["register_backend"],
    "backends.tensor_train": ["TensorTrain"],
    "backends.tucker": ["Tucker"],
    "trajectories.exact": ["exact_terms"],
    "energy.function": ["Energy"],
    "energy.loading": ["load_energy"],
    "energy.solve_reach": ["reach_energy"],
    "energy.solve": ["dual_past_energy", "future_energy", "past_energy", "plan"],
    "errors": ["AccuracyWarning", "InfeasibleError", "InputError", "LowrankHinfError", "SolveError", "TooLargeError"],
    "files.system_file": ["load_system", "save_system"],
    "hjb.feasibility": ["smallest_gamma"],
    "kronecker.solver": ["KroneckerSumSolver", "solve_kronecker_sum"],
    "studies.comparison": ["compare"],
    "backends.conformance": ["check_backend"],
    "plots.energy": ["plot_energy", "plot_residual"],
    "reduction.balance": ["balance"],
    "reduction.loading": ["load_result"],
    "reduction.reduce": ["reduce"],
    "simulation.simulate": ["simulate"],
    "studies.sweeping": ["sweep"],
    "energy.validity": ["validity_radius"],
    "systems.system": ["PolynomialSystem"],
    "systems.terms": ["FactoredTerm", "SparseTerm"],
    "tensors.symmetric": ["SymmetricTensor"],
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}

if not TYPE_CHECKING:
    __all__ = sorted([*_HOMES, *_SUBPACKAGES])

    def __getattr__(name: str) -> Any:
        if name in _SUBPACKAGES:
            return importlib.import_module(f".{name}", __name__)
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
