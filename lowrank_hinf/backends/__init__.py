"""The backends, and the protocol through which they and third parties' backends are called."""

from .protocol import Backend, Plan, Problem, Solution
from .registry import backend_names, register_backend

__all__ = ["Backend", "Plan", "Problem", "Solution", "backend_names", "register_backend"]
