"""What a backend of another package needs: the protocol through which it is called, and the registry."""

from .solver.backends.protocol import Backend, Plan, Problem, Solution
from .solver.backends.registry import backend_names, register_backend

__all__ = ["Backend", "Plan", "Problem", "Solution", "backend_names", "register_backend"]
