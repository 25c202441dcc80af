"""Finding a model that is stored inside a struct, at any depth."""

from collections.abc import Iterator, Mapping

from ..errors import InputError
from .layout import regrouped
from .naming import Names
from .variables import Variable, how_to_map

_DEEPEST = 8
OUTER = "(outer) "  # marks a variable that a field of the model's struct hides


def _holds_model(variables: Mapping[str, Variable], names: Names) -> bool:
    if named := names.get("A") or names.get("K"):
        return named in variables
    kinds = {(name.lower(), variable.kind) for name, variable in variables.items()}
    return bool(kinds & {("a", "matrix"), ("f", "cell")}) or {("m", "matrix"), ("k", "matrix")} <= kinds


def _structs(
    variables: Mapping[str, Variable], prefix: str, wanted: list[str], names: Names
) -> Iterator[tuple[str, dict[str, Variable]]]:
    """Each struct by its dotted name: those on the way to the `wanted` names or, without any, to a model."""
    for name, variable in variables.items():
        path = prefix + name
        if variable.kind == "struct" and (not wanted or any(other.startswith(f"{path}.") for other in wanted)):
            yield path, (fields := regrouped(variable.load()))
            if path.count(".") < _DEEPEST and (wanted or not _holds_model(fields, names)):
                yield from _structs(fields, f"{path}.", wanted, names)


def unpack_struct(variables: dict[str, Variable], names: Names) -> dict[str, Variable]:
    """Bring the fields of the one struct that holds the model to the top. A dotted name in `names` picks it."""
    dotted = [name for name in names.values() if name and "." in name and name not in variables]
    scalars = {name for name in "amk" if name in variables and max(variables[name].shape, default=1) == 1}
    on_top = _holds_model({name: v for name, v in variables.items() if name not in scalars}, names)
    if on_top and not dotted:
        return variables
    structs = dict(_structs(variables, "", dotted, names))
    mapped = {
        f"{path}.{field}": v
        for path, fields in structs.items()
        for field, v in fields.items()
        if f"{path}.{field}" in dotted
    }
    anchor = names.get("A") or names.get("K") or ""
    if anchor in mapped:
        holders = [anchor.rpartition(".")[0]]
    else:
        holders = [path for path, fields in structs.items() if _holds_model(fields, names) and not on_top]
        holders = [path for path in holders if "." not in path] or holders
    if len(holders) > 1:
        raise InputError(
            f"the structs {', '.join(holders)} each hold a model; pick one with {how_to_map('A', holders[0] + '.A')}"
        )
    taken = {name.partition(".")[0] for name in [*mapped, *holders]}
    outer = {name: v for name, v in variables.items() if name not in taken}
    fields = (
        {field: v for field, v in structs[holders[0]].items() if f"{holders[0]}.{field}" not in mapped}
        if holders
        else {}
    )
    hidden = {field.lower() for field in structs[holders[0]]} if holders else set()
    renamed = {name: OUTER + name for name in outer if name.lower() in hidden and name not in names.values()}
    outer = {renamed.get(name, name): v for name, v in outer.items()}
    siblings = {
        f"{path}.{field}": v
        for path, inner in structs.items()
        for field, v in inner.items()
        if path.partition(".")[0] in taken and path not in holders and f"{path}.{field}" not in structs
    }
    return outer | siblings | fields | mapped
