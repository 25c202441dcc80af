"""Values that write what is done to them on a tape, and their derivatives, which are such values too."""

from collections.abc import Container, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...errors import TooLargeError
from ...numerics.runtime.checks import Array
from .elementary import DERIVATIVES, JUMPS, PRIMITIVES, Operand, Quantity
from .operations import NUMPY
from .tape import MOST_STEPS, Tape

_MULTIPLIED_OUT = 64  # the largest whole exponent: products are faster than a power, and have a series at zero
_STEPS_AN_INPUT = 3  # at the least: the state itself, its rate, and a derivative of that


@dataclass(eq=False, repr=False)
class Node(Quantity):
    """Bit k of `inputs` says whether it depends on group k of the inputs. One that depends on none has a `value`."""

    recorder: "Recorder"
    number: int
    primitive: str
    operands: tuple["Node", ...] = ()
    inputs: int = 0
    value: Array | None = None

    def apply(self, primitive: str, *operands: Operand) -> "Node":
        return self.recorder.applied(primitive, *operands)

    def defined(self) -> "Node":
        return self.recorder.domain(self)

    def is_number(self, number: float) -> bool:
        return self.primitive == "number" and self.value == number


class Recorder:
    """For a function of `groups` of inputs, such as x and u, that is applied at so many `points`.

    It computes what is constant, and records nothing twice.
    """

    node_type = Node

    def __init__(self, *groups: int, points: int = 1) -> None:
        self.points = points
        self.nodes: list[Node] = []
        self._known: dict[tuple[object, ...], Node] = {}
        self._domains: dict[int, Node] = {}
        _require_few(_STEPS_AN_INPUT * sum(groups))
        self.groups = [[self._node("input", (k, i), (), 1 << k) for i in range(size)] for k, size in enumerate(groups)]
        self.inputs = [node for group in self.groups for node in group]

    def lifted(self, value: Operand) -> Node:
        return value if isinstance(value, Node) else self._constant(value)

    def _constant(self, value: Operand) -> Node:
        array = np.asarray(value, float).ravel()
        if (array == array[0]).all() or np.isnan(array).all():
            return self._node("number", (repr(array[0]),), (), 0, array[0])
        return self._node("array", (array.tobytes(),), (), 0, array.reshape(self.points, 1).copy())

    def applied(self, primitive: str, *given: Operand) -> Node:
        operands = tuple(map(self.lifted, given))
        a, b = operands[0], operands[-1]
        if not a.inputs | b.inputs:
            with np.errstate(all="ignore"):
                return self._constant(NUMPY.primitive(primitive)(*(operand.value for operand in operands)))
        if (simpler := self._simpler(primitive, a, b)) is not None:
            return simpler
        return self._node(primitive, (a.number, b.number), operands, a.inputs | b.inputs)

    def replayed(self, tape: Tape, inputs: Sequence[Operand]) -> list[Node]:
        """The outputs of a tape for these inputs."""
        return tape.run(list(map(self.lifted, inputs)), self.lifted, lambda name: partial(self.applied, name))

    def gradients(self, outputs: Sequence[Node], among: int = -1) -> list[dict[int, Node]]:
        """By input, the derivatives of each that do not vanish, in the groups whose bits are set in `among`.

        They are carried forwards, so that a branch that is not taken may be undefined.
        """
        found: dict[int, dict[int, Node]] = {}
        for node in self._needed(outputs):
            found[node.number] = {}
            if node.inputs & among and node.primitive == "input":
                found[node.number] = {node.number: self.lifted(1.0)}
            elif node.inputs & among and node.primitive not in JUMPS:
                found[node.number] = _chained(node, [found[operand.number] for operand in node.operands])
        return [{i: d for i, d in found[node.number].items() if not d.is_number(0)} for node in outputs]

    def jumps_in(self, outputs: Sequence[Node], among: int) -> bool:
        """Whether they hold a step of any of those inputs, which their derivatives do not show."""
        return any(node.primitive in JUMPS and node.inputs & among for node in self._needed(outputs))

    def is_affine(self, output: Node, gradient: dict[int, Node]) -> bool:
        """In all inputs, given its gradient in them."""
        return not (any(d.inputs for d in gradient.values()) or self.jumps_in([output], -1))

    def domain(self, output: Node) -> Node:
        """1 where it is a number, and 0 where it is NaN for a root or a logarithm of a negative number, or the like."""
        for node in self._needed([output], self._domains):
            inside = [self._domains[operand.number] for operand in node.operands]
            if node.value is not None:
                found = self.lifted(~np.isnan(node.value))
            elif node.primitive == "when":
                condition = node.operands[0]
                found = self.applied("when", inside[0], 1 - self.applied("when", condition, 1 - inside[1]))
            else:
                found = self.lifted(1.0)
                for factor in (*inside, *(1 - (-margin).of("step") for margin in _margins(node))):
                    found = self.applied("when", found, factor)
            self._domains[node.number] = found
        return self._domains[output.number]

    def first_undefined(self, outputs: Sequence[Node]) -> int | None:
        """The first of them that a constant NaN reaches whatever the inputs are."""
        spoiled: set[int] = set()
        for node in self._needed(outputs):
            operands = node.operands[:1] if node.primitive == "when" else node.operands
            is_nan = node.value is not None and np.isnan(node.value).any()
            if is_nan or any(operand.number in spoiled for operand in operands):
                spoiled.add(node.number)
        return next((k for k, node in enumerate(outputs) if node.number in spoiled), None)

    def tape(self, outputs: Sequence[Node]) -> Tape:
        """With only the steps that these need."""
        needed, arrays = self._needed(outputs), []
        places, steps = {node.number: k for k, node in enumerate(needed)}, np.zeros((len(needed), 3))
        for step, node in zip(steps, needed, strict=True):
            arrays += [np.ravel(node.value)] if node.value is not None and node.primitive == "array" else []
            leaf = {"input": node.number, "number": node.value, "array": len(arrays) - 1}
            step[0] = PRIMITIVES.index(node.primitive)
            step[1 : 1 + max(1, len(node.operands))] = [places[each.number] for each in node.operands] or leaf[
                node.primitive
            ]
        return Tape(steps, np.array([places[node.number] for node in outputs]), np.reshape(arrays, (-1, self.points)))

    def _needed(self, outputs: Sequence[Node], done: Container[int] = ()) -> list[Node]:
        """In the order in which they were made, without those whose numbers are `done`."""
        needed, waiting = set(), list(outputs)
        while waiting:
            if (node := waiting.pop()).number not in needed and node.number not in done:
                needed.add(node.number)
                waiting += node.operands
        return [self.nodes[number] for number in sorted(needed)]

    def _simpler(self, primitive: str, a: Node, b: Node) -> Node | None:
        neutral = {"add": 0, "sub": 0, "mul": 1, "truediv": 1, "pow": 1}.get(primitive)
        if neutral is not None and b.is_number(neutral):
            return a
        if (primitive, a.is_number(0), a.is_number(1)) in {
            ("add", True, False),
            ("mul", False, True),
            ("when", False, True),
        }:
            return b
        if (primitive in ("mul", "when") and (a.is_number(0) or b.is_number(0))) or (
            primitive == "truediv" and a.is_number(0)
        ):
            return self.lifted(0.0)
        if primitive == "pow" and any(b.is_number(-k) for k in range(1, _MULTIPLIED_OUT + 1)):
            return 1 / a**-b
        if primitive == "pow" and b.inputs:
            return (b * a.of("log")).of("exp")
        if (
            primitive == "pow"
            and (whole := next((k for k in range(_MULTIPLIED_OUT + 1) if b.is_number(k)), None)) is not None
        ):
            return (a * a) ** (whole // 2) * a ** (whole % 2) if whole else self.lifted(1.0)
        return None

    def _node(
        self,
        primitive: str,
        key: tuple[object, ...],
        operands: tuple[Node, ...],
        inputs: int,
        value: Array | None = None,
    ) -> Node:
        if (primitive, *key) not in self._known:
            _require_few(len(self.nodes) + 1)
            self.nodes.append(self.node_type(self, len(self.nodes), primitive, operands, inputs, value))
            self._known[primitive, *key] = self.nodes[-1]
        return self._known[primitive, *key]


def _require_few(steps: int) -> None:
    if steps > MOST_STEPS:
        raise TooLargeError(
            f"the function and its derivatives take more than {MOST_STEPS:,} operations; give a large model as sparse "
            "matrices and a PointwiseTerm"
        )


def _margins(node: Node) -> list[Node]:
    """What must not be negative for its own primitive to be defined."""
    if not node.operands:
        return []
    x = node.operands[0]
    if node.primitive == "pow":
        exponent = np.asarray(node.operands[1].value)
        return [x * (exponent != np.round(exponent))]
    if node.primitive in ("sqrt", "log"):
        return [x]
    if node.primitive in ("arcsin", "arccos", "arctanh"):
        return [1 - x, 1 + x]
    if node.primitive in ("log1p", "arccosh"):
        return [x + 1 if node.primitive == "log1p" else x - 1]
    return []


def _chained(node: Node, gradients: list[dict[int, Node]]) -> dict[int, Node]:
    """The gradient of a node, from those of its operands."""
    a, b, first, second = node.operands[0], node.operands[-1], gradients[0], gradients[-1]
    if node.primitive == "when":
        return {i: a.apply("when", a, d) for i, d in second.items()}
    if node.primitive in ("add", "sub"):
        return first | {i: a.apply(node.primitive, first.get(i, 0.0), d) for i, d in second.items()}
    if node.primitive == "mul":
        return {i: b * first.get(i, 0.0) + a * second.get(i, 0.0) for i in first | second}
    if node.primitive == "truediv":
        return {i: (first.get(i, 0.0) - node * second.get(i, 0.0)) / b for i in first | second}
    slope = b * a ** (b - 1) if node.primitive == "pow" else DERIVATIVES[node.primitive](a)
    return {i: d * slope for i, d in first.items()}
