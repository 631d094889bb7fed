"""Arithmetic circuits: a builder that folds constants and shares subexpressions, and the register machine for them.

The machine is compiled once and cached, so a new model costs no compilation. Each instruction is a SIMD loop over many
controllers.
"""

import functools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from deepdecs.compiled import arithmetic_kernel
from deepdecs.model.exploration.chain import Polynomial
from deepdecs.model.language.expressions import Expression, is_literal
from deepdecs_ros.arrays import Array

(
    MULTIPLY_ADD, SCALE_ADD, MULTIPLY, SCALE, ADD, INPUT, OUTPUT, CONSTANT, EQUALS, DIVIDE,
    SUBTRACT, POSITIVE, SELECT, MINIMUM, FLOOR, POWER, LOGARITHM,
) = range(17)  # fmt: skip

LANES = 128
# A difference this small beside its terms is rounding: 1 - (0.7 + 0.3) must be exactly 0.
CANCELLED = 4e-15


@arithmetic_kernel
def run(code: Array, immediates: Array, register_count: int, inputs: Array, outputs: Array) -> None:
    """`code` rows are (operation, target, a, b, c). Inputs and outputs have a column per controller."""
    storage = np.zeros(register_count * LANES + 8)
    aligned = (-(storage.ctypes.data // 8)) % 8
    r = storage[np.int64(aligned) :][: register_count * LANES].reshape(register_count, LANES)
    for first in range(0, inputs.shape[1], LANES):
        start, lanes = np.uint64(first), np.uint64(min(LANES, inputs.shape[1] - first))
        for step in range(code.shape[0]):
            operation, t, a, b, c = code[step, 0], code[step, 1], code[step, 2], code[step, 3], code[step, 4]
            number = immediates[step]
            if operation == MULTIPLY_ADD:
                for i in range(lanes):
                    r[t, i] = r[a, i] * r[b, i] + r[c, i]
            elif operation == SCALE_ADD:
                for i in range(lanes):
                    r[t, i] = r[a, i] * number + r[b, i]
            elif operation == MULTIPLY:
                for i in range(lanes):
                    r[t, i] = r[a, i] * r[b, i]
            elif operation == SCALE:
                for i in range(lanes):
                    r[t, i] = r[a, i] * number
            elif operation == ADD:
                for i in range(lanes):
                    r[t, i] = r[a, i] + r[b, i]
            elif operation == INPUT:
                row = np.uint64(number)
                for i in range(lanes):
                    r[t, i] = inputs[row, start + np.uint64(i)]
            elif operation == OUTPUT:
                row = np.uint64(number)
                for i in range(lanes):
                    outputs[row, start + np.uint64(i)] = r[a, i]
            elif operation == CONSTANT:
                for i in range(lanes):
                    r[t, i] = number
            elif operation == EQUALS:
                for i in range(lanes):
                    r[t, i] = 1.0 if r[a, i] == number else 0.0
            elif operation == DIVIDE:
                # Zero, so that a state which is never reached cannot spoil a sum.
                for i in range(lanes):
                    r[t, i] = r[a, i] / r[b, i] if r[b, i] != 0 else 0.0
            elif operation == SUBTRACT:
                for i in range(lanes):
                    difference = r[a, i] - r[b, i]
                    r[t, i] = 0.0 if abs(difference) < CANCELLED * abs(r[a, i]) else difference
            elif operation == POSITIVE:
                for i in range(lanes):
                    r[t, i] = 1.0 if r[a, i] > 0 else 0.0
            elif operation == SELECT:
                for i in range(lanes):
                    chosen, otherwise = r[b, i], r[c, i]
                    r[t, i] = chosen if r[a, i] != 0 else otherwise
            elif operation == MINIMUM:
                for i in range(lanes):
                    r[t, i] = min(r[a, i], r[b, i])
            elif operation == FLOOR:
                for i in range(lanes):
                    r[t, i] = np.floor(r[a, i] + CANCELLED * abs(r[a, i]))
            else:
                for i in range(lanes):
                    value = r[a, i] ** r[b, i] if operation == POWER else np.log2(r[a, i]) / np.log2(r[b, i])
                    r[t, i] = value if np.isfinite(value) else 0.0


#: A float is a constant, and an int is the number of the instruction that computes the value.
Wire = float | int


class TooLarge(Exception):
    """The program would be longer than its limit."""


@dataclass(frozen=True)
class Circuit:
    code: Array
    immediates: Array
    registers: int
    outputs: int

    def __call__(self, columns: Array) -> Array:
        """(outputs, n) from parameters (P, n)."""
        columns, results = np.ascontiguousarray(columns, dtype=float), np.empty((self.outputs, columns.shape[1]))
        run(self.code, self.immediates, self.registers, columns, results)
        return results


def is_constant(wire: Wire, value: float | None = None) -> bool:
    return isinstance(wire, float) and (value is None or wire == value)


class Builder:
    def __init__(self, parameters: Sequence[str], atoms: Sequence[Expression] = ()) -> None:
        self._inputs = {name: index for index, name in enumerate(parameters)}
        self._atoms = atoms
        self._atom_wires: dict[int, Wire] = {}
        self._numbers: dict[tuple[int, tuple[int, ...], float], int] = {}
        self.limit = math.inf

    def __len__(self) -> int:
        return len(self._numbers)

    def emit(self, operation: int, *operands: Wire, number: float = 0.0) -> int:
        wires = tuple(self.emit(CONSTANT, number=w) if isinstance(w, float) else w for w in operands)
        if len(self._numbers) > self.limit:
            raise TooLarge
        return self._numbers.setdefault((operation, wires, number), len(self._numbers))

    def multiply_add(self, a: Wire, b: Wire, c: Wire = 0.0) -> Wire:
        if is_constant(a) or (not is_constant(b) and a > b):
            a, b = b, a
        if is_constant(a) or is_constant(b, 0.0):
            return self.add(a * b if is_constant(a) else 0.0, c)
        if is_constant(b, 1.0):
            return self.add(a, c)
        addend = () if is_constant(c, 0.0) else (c,)
        if is_constant(b):
            return self.emit(SCALE_ADD if addend else SCALE, a, *addend, number=b)
        return self.emit(MULTIPLY_ADD if addend else MULTIPLY, a, b, *addend)

    def add(self, a: Wire, b: Wire) -> Wire:
        if is_constant(a) and is_constant(b):
            return a + b
        return b if is_constant(a, 0.0) else a if is_constant(b, 0.0) else self.emit(ADD, a, b)

    def sum(self, wires: Iterable[Wire]) -> Wire:
        return functools.reduce(self.add, wires, 0.0)

    def product(self, wires: Iterable[Wire]) -> Wire:
        return functools.reduce(self.multiply_add, wires, 1.0)

    def divide(self, a: Wire, b: Wire) -> Wire:
        """Zero where b is."""
        if is_constant(b):
            return self.multiply_add(a, 1 / b if b else 0.0)
        return self.emit(DIVIDE, a, b)

    def equals(self, a: Wire, number: float) -> Wire:
        return float(a == number) if is_constant(a) else self.emit(EQUALS, a, number=number)

    def select(self, condition: Wire, chosen: Wire, otherwise: Wire) -> Wire:
        if is_constant(condition):
            return chosen if condition else otherwise
        return self.emit(SELECT, condition, chosen, otherwise)

    def polynomial(self, polynomial: Polynomial) -> Wire:
        result: Wire = 0.0
        for monomial, coefficient in sorted(polynomial.items()):
            for atom in monomial:
                if atom not in self._atom_wires:
                    self._atom_wires[atom] = self.expression(self._atoms[atom])
            result = self.multiply_add(self.product(self._atom_wires[atom] for atom in monomial), coefficient, result)
        return result

    def expression(self, node: Expression) -> Wire:
        """A truth is 1 or 0."""
        if is_literal(node):
            return float(node)
        if isinstance(node, str):
            return self.emit(INPUT, number=float(self._inputs[node]))
        symbol, *operands = node
        if symbol in ("+", "-"):
            return self._signed_sum(node)
        if symbol in ("=", "!=", "<", "<=", ">", ">="):
            return self._comparison(symbol, *operands)
        wires = [self.expression(operand) for operand in operands]
        match symbol:
            case "*" | "&":
                return self.product(wires)
            case "|":
                return self.emit(POSITIVE, self.sum(wires))
            case "!":
                return self.equals(wires[0], 0.0)
            case "?":
                return wires[0] if operands[1:] == [1, 0] else self.select(*wires)
            case "/":
                return self.divide(*wires)
            case "max" | "ceil":
                negated = [self.multiply_add(wire, -1.0) for wire in wires]
                return self.multiply_add(self.emit(MINIMUM if symbol == "max" else FLOOR, *negated), -1.0)
        return self.emit({"min": MINIMUM, "floor": FLOOR, "pow": POWER, "log": LOGARITHM}[symbol], *wires)

    def _comparison(self, symbol: str, left: Expression, right: Expression) -> Wire:
        if symbol == "=" and isinstance(left, str) and is_literal(right):
            return self.equals(self.expression(left), float(right))
        excess = self._signed_sum(("-", right, left) if symbol in ("<", ">=") else ("-", left, right))
        test = self.equals(excess, 0.0) if symbol in ("=", "!=") else self.emit(POSITIVE, excess)
        return self.equals(test, 0.0) if symbol in ("!=", "<=", ">=") else test

    def _signed_sum(self, node: Expression) -> Wire:
        """The positive terms minus the negative ones, so that there is one cancellation to recognise."""
        sides: tuple[list[Wire], list[Wire]] = ([], [])
        pending = [(node, 0)]
        while pending:
            term, side = pending.pop()
            if isinstance(term, tuple) and term[0] in ("+", "-"):
                pending += [(part, side ^ (term[0] == "-" and index > 0)) for index, part in enumerate(term[1:])]
            else:
                sides[side].append(self.expression(term))
        return self.emit(SUBTRACT, self.sum(sides[0]), self.sum(sides[1])) if sides[1] else self.sum(sides[0])

    def finish(self, outputs: Iterable[Wire]) -> Circuit:
        """Drop what no output needs, and share registers among values that are not alive together.

        If `outputs` builds its wires one by one, each is written out at once, and so holds no register for long.
        """
        self.limit = math.inf
        ends = {self.emit(OUTPUT, wire, number=float(row)) for row, wire in enumerate(outputs)}
        instructions = list(self._numbers)
        last_use = {end: end for end in ends}
        for index in reversed(range(len(instructions))):
            if index in last_use:
                for operand in instructions[index][1]:
                    last_use.setdefault(operand, index)
        homes: dict[int, int] = {}
        free: list[int] = []
        code, registers = [], 0
        for index in sorted(last_use):
            operation, operands, _ = instructions[index]
            # The target is chosen before the operands are freed: overlapping rows would run without SIMD.
            homes[index] = free.pop() if free else registers
            registers = max(registers, homes[index] + 1)
            code.append([operation, homes[index], *(homes[operand] for operand in operands), 0, 0, 0][:5])
            free += [homes[wire] for wire in {*operands, index} if last_use[wire] == index]
        immediates = np.array([instructions[index][2] for index in sorted(last_use)], dtype=float)
        return Circuit(np.array(code, dtype=np.uint32).reshape(-1, 5), immediates, registers, len(ends))
