"""The public surface as plain data. Run this file on a release to pin it: ``python tests/surface.py > FILE.json``."""

import argparse
import inspect
import json

import lowrank_hinf as lh
from lowrank_hinf.cli.parser import build_parser

_SPECIAL = ("__call__", "__len__", "__getitem__", "__iter__")


def parameters(function):
    """[name, kind, default], with None for a parameter that has no default."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def members(label, instance):
    names = [name for name in dir(instance) if not name.startswith("_") or name in _SPECIAL]
    found = {name: getattr(instance, name) for name in names}
    return {f"{label}.{name}": parameters(item) if inspect.ismethod(item) else None for name, item in found.items()}


def results():
    """One of each object that a public call returns or takes."""
    model = lh.models.heat(4)
    system, energy = model.system, lh.future_energy(model.system, 4, 0.5)
    reduced = lh.reduce(system, 2, lambda t: [0.1 * t] * 4, (0, 1), eta=0.5, degree=2)
    balanced, reach = lh.balance(system, 2, 0.5), lh.reach_energy(system, 2, 0.5, of=[[1, 0, 0]])
    scalar = lh.future_energy(lh.PolynomialSystem(A=-1, B=1, C=1, F={3: -1}), 2, 1.0)
    best, law = lh.optimal_trajectory(scalar, 0.5), lh.fit_controller(scalar, [[0.1]])
    loop, K = lh.output_feedback(scalar.controller(), [[0.1]], 0.2, tol=0.9), lh.hinf_controller(scalar.system)
    return {
        "Model": model,
        "PolynomialSystem": system,
        "SparseTerm": lh.SparseTerm([0], [[0, 0]], [1], (1, 1)),
        "FactoredTerm": system.F[3],
        "Energy": energy,
        "Report": energy.report,
        "Controller": energy.controller(),
        "SymmetricTensor": energy.coefficient(2),
        "Dense": lh.Dense(),
        "Tucker": lh.Tucker(),
        "SparseTucker": lh.SparseTucker(),
        "TensorTrain": lh.TensorTrain(),
        "Plan": lh.plan(system, 4),
        "Problem": lh.backends.Problem(system, "future", 0.5, 4),
        "Solution": lh.backends.Solution({}, {}, ""),
        "KroneckerSumSolver": lh.KroneckerSumSolver(system.A),
        "Simulation": lh.simulate(system, model.x0, (0, 1)),
        "Comparison": lh.compare(system, 2, 0.5, "dense"),
        "Table": lh.sweep(model, degrees=2),
        "ReachEnergy": reach,
        "Balancing": balanced,
        "BalancingReport": balanced.report,
        "ReducedModel": reduced,
        "ReductionReport": reduced.report,
        "DescriptorSystem": lh.PolynomialSystem.from_descriptor([[-1, 1], [1, -2]], [0, 1], E=[[1, 0], [0, 0]]),
        "OptimalTrajectory": best,
        "TrajectoryReport": best.report,
        "FittedController": law,
        "FitReport": law.report,
        "NonlinearSystem": lh.NonlinearSystem.from_function(lambda x, u: u - x, 1, 1),
        "OutputFeedback": loop,
        "OutputFeedbackReport": loop.report,
        "Running": loop.start(),
        "HinfController": K,
        "HinfReport": K.report,
        "SampledHinf": K.sampled(0.01),
    }


def python_surface():
    """By dotted name, the parameters of each callable, and None for anything else."""
    found = {}
    adapters = (
        lh.adapters.pymor,
        lh.adapters.control,
        lh.adapters.opinf,
        lh.adapters.pysindy,
        lh.adapters.casadi,
        lh.adapters.arrays,
    )
    for module in (lh, lh.models, lh.backends, *adapters):
        for name in module.__all__:
            item, label = getattr(module, name), f"{module.__name__}.{name}"
            if isinstance(item, type) and issubclass(item, BaseException):
                found |= {f"{label} is a {base.__name__}": None for base in item.__mro__}
            else:
                found[label] = parameters(item) if callable(item) and name != "Backend" else None
    for label, instance in results().items():
        found |= members(label, instance)
    return found


def command_surface():
    """By command and flag, the default and the choices."""
    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        f"{command} {flag}": {"default": action.default, "choices": action.choices or []}
        for command, parser in commands.choices.items()
        for action in parser._actions
        for flag in action.option_strings or [action.dest]
    }


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(item)}" for name, item in (python_surface() | command_surface()).items()]
    print("{\n" + ",\n".join(lines) + "\n}")
