"""Finding a model that is stored inside a struct."""

from collections.abc import Mapping

from ..errors import InputError
from .layout import regrouped
from .variables import Variable, how_to_map


def _holds_model(variables: Mapping[str, Variable], names: Mapping[str, str | None]) -> bool:
    if names.get("A"):
        return names["A"] in variables
    kinds = {(name.lower(), variable.kind) for name, variable in variables.items()}
    return bool(kinds & {("a", "matrix"), ("f", "cell")})


def unpack_struct(variables: dict[str, Variable], names: Mapping[str, str | None]) -> dict[str, Variable]:
    """Bring the fields of the one struct that holds the model to the top. A dotted name in `names` picks it."""
    picked = {name.partition(".")[0] for name in names.values() if name and "." in name and name not in variables}
    scalar_a = "A" not in variables and "a" in variables and max(variables["a"].shape, default=1) == 1
    if _holds_model(variables, names) and not picked and not scalar_a:
        return variables
    structs = {
        name: regrouped(v.load())
        for name, v in variables.items()
        if v.kind == "struct" and (name in picked or not picked)
    }
    dotted = {f"{name}.{field}": value for name, fields in structs.items() for field, value in fields.items()}
    holders = [
        name
        for name, fields in structs.items()
        if _holds_model(fields, names) or str(names.get("A")).startswith(f"{name}.")
    ]
    if len(holders) > 1:
        raise InputError(
            f"the structs {', '.join(holders)} each hold a model; pick one with {how_to_map('A', holders[0] + '.A')}"
        )
    if not holders:
        return variables | {name: value for name, value in dotted.items() if name in names.values()}
    fields = structs[holders[0]]
    mapped = {name: value for name, value in dotted.items() if name in names.values()}
    shadowed = {field.lower() for field in fields}
    outer = {name: value for name, value in variables.items() if name.lower() not in shadowed or name in names.values()}
    return outer | {field: value for field, value in fields.items() if f"{holders[0]}.{field}" not in mapped} | mapped
