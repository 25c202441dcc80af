"""The command's arguments. Nothing numerical is imported here, so --help answers at once."""

import argparse

from ..version import __version__

_MODEL = (
    "a .mat or .npz file, a folder or set of Matrix Market files, or a built-in model: heat, burgers, allen_cahn_2d, "
    "reaction_diffusion_3d, kuramoto_sivashinsky, duffing_chain, f8_aircraft, cart_pole, tubular_reactor"
)
_STATES = "a .npy, .npz, .mat or text file with one state a row; FILE:NAME picks a variable"
_EPILOG = """\
examples:
  lowrank-hinf solve model.mat --degree 4 --eta 0.5 -o energy.h5
  lowrank-hinf evaluate energy.h5 states.csv
  lowrank-hinf compare heat --size 32 --degree 4 --eta 0.5

exit codes:
  0  done                              3  no solution: infeasible, singular or too ill-conditioned
  1  some cases of a table failed      4  too large for the memory at hand
  2  bad arguments or files            5  done and written, but less accurate than asked
"""


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="lowrank-hinf",
        description="H-infinity energy functions of polynomial control systems.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"lowrank-hinf {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(
            name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.", allow_abbrev=False
        )
        sub.add_argument("--json", action="store_true", help="print the result as JSON")
        sub.add_argument("-q", "--quiet", action="store_true", help="show no progress on stderr")
        return sub

    solve = command("solve", "compute an energy function, and save it")
    _add_model(solve)
    _add_equation(solve)
    _add_backend(solve)
    _add_output(solve, "an HDF5 file for the energy, or a .mat file to export it to MATLAB")

    regulator = command("regulator", "compute the value function of a regulator, and save it")
    _add_model(regulator)
    regulator.add_argument("-d", "--degree", type=int, default=4, help="the degree of the value function (default 4)")
    _add_cost(regulator)
    regulator.add_argument("--gamma", type=float, help="the level of a game against --disturbances")
    _add_backend(regulator)
    _add_output(regulator, "an HDF5 file for the value function, or a .mat file to export it to MATLAB")

    plan = command("plan", "show the backend, memory and work of a solve, without computing")
    _add_model(plan)
    _add_equation(plan, required=False)
    _add_backend(plan)

    _add_model(command("info", "describe a model or a saved result"), _MODEL + "; or a saved result")

    evaluate = command("evaluate", "evaluate a saved energy at states")
    evaluate.add_argument("energy", help="a file written by solve")
    _add_state_file(evaluate)
    for name, what in (
        ("true", "the true energy, from an optimal trajectory, and the relative error of the series against it"),
        ("terms", "each degree's term"),
        ("gradient", "the gradient"),
        ("feedback", "the optimal input"),
        ("residual", "the HJB residual"),
        ("state", "the state that attains a reach energy"),
    ):
        evaluate.add_argument(f"--{name}", action="store_true", help=f"also give {what}")
    evaluate.add_argument(
        "--check", action="store_true", help="measure each term's error at these states, against optimal trajectories"
    )
    evaluate.add_argument("--tol", type=float, default=1e-6, help="relative error of the true energy (default 1e-6)")
    _add_output(evaluate, "a .csv or .json file for the values")

    fit = command("fit", "fit a feedback to optimal trajectories from your states, and save it")
    fit.add_argument("energy", help="a file written by regulator, or by solve for a future energy with eta > 0")
    _add_state_file(fit)
    _add_limits(fit)
    fit.add_argument("--tol", type=float, default=1e-2, help="the mean cost above the optimum (default 0.01)")
    fit.add_argument("--seed", type=int, default=0, help="seed of the choice among the states (default 0)")
    _add_executor(fit)
    _add_output(fit, "an HDF5 file for the controller")

    loop = command("output-feedback", "design a sampled controller for noisy sensors, and save or export it")
    loop.add_argument("law", help="a file written by fit, or one that fit takes")
    _add_state_file(loop)
    loop.add_argument("--period", type=float, required=True, help="the time between two samples")
    _add_sensors(loop, 0.0, "the standard deviation of a sample, or one for each sensor")
    _add_limits(loop)
    loop.add_argument("--track", type=int, nargs="+", metavar="SENSOR", help="sensors that get set points, from 0")
    loop.add_argument("--tol", type=float, default=0.05, help="the median cost above the law's (default 0.05)")
    loop.add_argument("--seed", type=int, default=0, help="seed of the noise and of the choice of states (default 0)")
    _add_executor(loop)
    _add_output(loop, "an HDF5 file for the controller")

    hinf = command("hinf", "design a linear H-infinity controller from sensors, and save or export it")
    _add_model(hinf)
    hinf.add_argument("--gamma", type=float, help="the norm to stay below (default: 5%% above the limit)")
    _add_disturbances(hinf, "by default a disturbance adds to each input")
    _add_sensors(hinf, 1.0, "the weight of the noise, or one for each sensor")
    hinf.add_argument("--period", type=float, help="sample the controller at this period")
    _add_output(hinf, "an HDF5 file for the controller")

    balance = command("balance", "compute the singular value functions and the balancing transformation")
    _add_model(balance)
    _add_weight(balance)
    balance.add_argument("--modes", type=int, metavar="R", help="the leading modes (default: all that are accurate)")
    _add_backend(balance, states=False)
    _add_output(balance, "an HDF5 file for the result")

    reduce = command("reduce", "compute a reduced model, and measure its error on typical inputs")
    _add_model(reduce)
    reduce.add_argument("-r", "--order", type=int, required=True, help="the number of states to keep")
    reduce.add_argument(
        "--inputs", action="extend", nargs="+", default=[], metavar="FILE",
        help="tables of typical inputs: each row holds a time and the inputs at that time",
    )  # fmt: skip
    reduce.add_argument("--t-span", type=float, nargs=2, metavar=("START", "END"), help="default: the tables' times")
    reduce.add_argument("--method", choices=["auto", "linear", "gramians", "manifold"], default="auto")
    reduce.add_argument("--rtol", type=float, default=1e-8, help="the tolerance of the simulations (default 1e-8)")
    reduce.add_argument(
        "--integrator", choices=["Radau", "BDF", "RK23", "RK45", "DOP853"], default="Radau", help="(default Radau)"
    )
    reduce.add_argument("--match-dc", action="store_true", help="make the linear gain at zero frequency exact")
    _add_weight(reduce, required=False)
    _add_backend(reduce, states=False)
    _add_output(reduce, "an HDF5 file for the result, or a .mat or .npz file for its system alone")

    compare = command("compare", "tabulate the cost and the true error of several backends")
    _add_model(compare)
    _add_equation(compare, False, "regulator")
    _add_cost(compare)
    _add_backend(compare, ["dense", "tucker", "tt"])
    _add_output(compare, "a .csv or .json file for the table")

    sweep = command("sweep", "solve every combination of models, sizes, degrees, eta and backends")
    sweep.add_argument("models", nargs="+", metavar="MODEL", help=_MODEL)
    sweep.add_argument("--sizes", type=int, nargs="+", metavar="N", help="sizes of the built-in models")
    sweep.add_argument("--degrees", type=int, nargs="+", default=[4], metavar="D", help="degrees (default 4)")
    sweep.add_argument(
        "--etas", "--eta", type=float, nargs="+", metavar="ETA", help="values of eta; a regulator has none"
    )
    sweep.add_argument(
        "--parameter", action="append", default=[], metavar="NAME=VALUES",
        help="values of a built-in model's parameter, as in viscosity=0.01,0.02 (repeatable)",
    )  # fmt: skip
    _add_kind(sweep, "regulator")
    _add_weights(sweep)
    _add_backend(sweep, ["auto"])
    sweep.add_argument("--keep", action="store_true", help="save each energy in the store too")
    sweep.add_argument("--store", metavar="FOLDER", help="keep each finished case here, and resume from it")
    _add_executor(sweep)
    _add_output(sweep, "a .csv or .json file for the table")

    command("demo", "print the heat model's energy table, exact and compressed")
    return parser


def _add_model(parser: argparse.ArgumentParser, text: str = _MODEL) -> None:
    parser.add_argument("model", metavar="MODEL", help=text)
    parser.add_argument("--size", "--elements", type=int, metavar="N", help="elements or masses of a built-in model")
    parser.add_argument(
        "--map", action="append", default=[], metavar="ROLE=NAME",
        help="take a role from this variable, as in F2=H; NAME= alone ignores a variable (repeatable)",
    )  # fmt: skip
    for role in "BC":
        parser.add_argument(f"--{role}", metavar="FILE", help=f"supply the matrix {role}: a file, or 'identity'")
    parser.add_argument(
        "--monomials", choices=["lexicographic", "colexicographic"],
        help="the order of the columns in terms that have one for each distinct monomial",
    )  # fmt: skip


def _add_disturbances(parser: argparse.ArgumentParser, remark: str) -> None:
    text = f"the inputs that are not controls, from 0; {remark}"
    parser.add_argument("--disturbances", type=int, nargs="+", metavar="INPUT", help=text)


def _add_cost(parser: argparse.ArgumentParser) -> None:
    _add_disturbances(parser, "with --gamma they make a game")
    _add_weights(parser)


def _add_weights(parser: argparse.ArgumentParser) -> None:
    for name, what in (
        ("Q", "the state weight: a number, a file, or 'mass' for the mass matrix (default: the model's Q, or |y|²)"),
        ("R", "the input weight: a number or a file (default: the model's R, or 1)"),
        ("N", "the cross weight, as a file (default: the model's N)"),
    ):
        parser.add_argument(f"--{name}", metavar="WEIGHT", help=what)
    for name, what in (("q", "a state cost of that degree, with one row"), ("r", "a term of R(x), with m² rows")):
        parser.add_argument(
            f"--{name}", action="append", default=[], metavar="DEGREE=FILE", help=f"{what} (repeatable)"
        )


def _add_limits(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--limits", type=float, nargs=2, action="append", metavar=("LOWER", "UPPER"),
        help="on all inputs, or once for each input; either may be infinite, as in --limits -inf 2",
    )  # fmt: skip


def _add_sensors(parser: argparse.ArgumentParser, noise: float, what: str) -> None:
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--sensors", metavar="FILE", help="a matrix with a row for each sensor (default: the outputs)")
    where.add_argument(
        "--measure", type=int, nargs="+", metavar="STATE", help="or the states that are measured, from 0"
    )
    parser.add_argument("--noise", type=float, nargs="+", default=[noise], help=f"{what} (default {noise:g})")
    parser.add_argument("--order", type=int, help="of the controller (default: the least that serves)")
    parser.add_argument("--c", metavar="FOLDER", help="write the controller there as C")
    parser.add_argument("--name", default="controller", help="of the C files and their functions (default controller)")


def _add_state_file(parser: argparse.ArgumentParser) -> None:
    where = parser.add_mutually_exclusive_group(required=True)
    where.add_argument("file", nargs="?", metavar="STATES", help=_STATES)
    where.add_argument("--states", metavar="FILE", help="the same, as an option")


def _add_kind(parser: argparse.ArgumentParser, *more: str) -> None:
    parser.add_argument(
        "--kind",
        choices=["future", "past", "dual", "reach", *more],
        default="future",
        help="which energy (default future)",
    )


def _add_weight(parser: argparse.ArgumentParser, required: bool = True) -> None:
    parser.add_argument("-d", "--degree", type=int, default=4, help="the degree of the energy (default 4)")
    weight = parser.add_mutually_exclusive_group(required=required)
    weight.add_argument("--eta", type=float, help="1 - 1/gamma^2: 0 is the open loop, 1 optimal control")
    weight.add_argument("--gamma", type=float, help="the same weight, as the gamma of the H-infinity energies")


def _add_equation(parser: argparse.ArgumentParser, required: bool = True, *more_kinds: str) -> None:
    _add_weight(parser, required)
    _add_kind(parser, *more_kinds)
    parser.add_argument("--of", metavar="FILE", help="the matrix whose rows a reach energy steers (default C)")


def _add_backend(parser: argparse.ArgumentParser, several: list[str] | None = None, states: bool = True) -> None:
    names = "auto, dense, tucker, sparse, tt, or a plug-in's name"
    if several:
        parser.add_argument(
            "--backends", nargs="+", default=several, metavar="NAME", help=f"{names} (default {' '.join(several)})"
        )
    else:
        parser.add_argument("--backend", default="auto", metavar="NAME", help=f"{names} (default auto)")
    parser.add_argument("--tol", type=float, help="relative error of each term on a compressed backend (default 1e-4)")
    parser.add_argument("--rank", type=int, help="fix the rank of a compressed backend instead")
    parser.add_argument("--seed", type=int, default=0, help="seed of the random states (default 0)")
    if states:
        parser.add_argument("--states", metavar="FILE", help=f"where the error is measured: {_STATES}")


def _add_executor(parser: argparse.ArgumentParser) -> None:
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--workers", type=int, metavar="N", help="run on N local processes")
    where.add_argument("--scheduler", metavar="ADDRESS", help="run on the Dask cluster of this scheduler")


def _add_output(parser: argparse.ArgumentParser, text: str) -> None:
    parser.add_argument("-o", "--output", metavar="FILE", help=text)
    parser.add_argument("--force", "--overwrite", action="store_true", help="replace the output file if it exists")
