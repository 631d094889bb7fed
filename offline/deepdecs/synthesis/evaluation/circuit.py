"""Building programs for the register machine. Constants are folded, and equal subexpressions are computed once."""

import functools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from deepdecs.model.exploration.polynomials import Polynomial
from deepdecs.model.language.expressions import Expression, is_literal
from deepdecs.synthesis.evaluation import machine as m
from deepdecs_ros.arrays import Array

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
        m.run(self.code, self.immediates, self.registers, columns, results)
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
        wires = tuple(self.emit(m.CONSTANT, number=w) if isinstance(w, float) else w for w in operands)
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
            return self.emit(m.SCALE_ADD if addend else m.SCALE, a, *addend, number=b)
        return self.emit(m.MULTIPLY_ADD if addend else m.MULTIPLY, a, b, *addend)

    def add(self, a: Wire, b: Wire) -> Wire:
        if is_constant(a) and is_constant(b):
            return a + b
        return b if is_constant(a, 0.0) else a if is_constant(b, 0.0) else self.emit(m.ADD, a, b)

    def sum(self, wires: Iterable[Wire]) -> Wire:
        return functools.reduce(self.add, wires, 0.0)

    def product(self, wires: Iterable[Wire]) -> Wire:
        return functools.reduce(self.multiply_add, wires, 1.0)

    def divide(self, a: Wire, b: Wire) -> Wire:
        """Zero where b is."""
        if is_constant(b):
            return self.multiply_add(a, 1 / b if b else 0.0)
        return self.emit(m.DIVIDE, a, b)

    def equals(self, a: Wire, number: float) -> Wire:
        return float(a == number) if is_constant(a) else self.emit(m.EQUALS, a, number=number)

    def select(self, condition: Wire, chosen: Wire, otherwise: Wire) -> Wire:
        if is_constant(condition):
            return chosen if condition else otherwise
        return self.emit(m.SELECT, condition, chosen, otherwise)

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
            return self.emit(m.INPUT, number=float(self._inputs[node]))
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
                return self.emit(m.POSITIVE, self.sum(wires))
            case "!":
                return self.equals(wires[0], 0.0)
            case "?":
                return wires[0] if operands[1:] == [1, 0] else self.select(*wires)
            case "/":
                return self.divide(*wires)
            case "max" | "ceil":
                negated = [self.multiply_add(wire, -1.0) for wire in wires]
                return self.multiply_add(self.emit(m.MINIMUM if symbol == "max" else m.FLOOR, *negated), -1.0)
            case "%":
                ratio = ("/", *operands)
                whole = ("?", ("<", ratio, 0), ("ceil", ratio), ("floor", ratio))
                return self.expression(("-", operands[0], ("*", operands[1], whole)))
        return self.emit({"min": m.MINIMUM, "floor": m.FLOOR, "pow": m.POWER, "log": m.LOGARITHM}[symbol], *wires)

    def _comparison(self, symbol: str, left: Expression, right: Expression) -> Wire:
        if symbol == "=" and isinstance(left, str) and is_literal(right):
            return self.equals(self.expression(left), float(right))
        excess = self._signed_sum(("-", right, left) if symbol in ("<", ">=") else ("-", left, right))
        test = self.equals(excess, 0.0) if symbol in ("=", "!=") else self.emit(m.POSITIVE, excess)
        return self.equals(test, 0.0) if symbol in ("!=", "<=", ">=") else test

    def _signed_sum(self, node: Expression) -> Wire:
        """All that is added minus all that is taken away, so that there is one cancellation to recognise."""
        sides: tuple[list[Wire], list[Wire]] = ([], [])
        pending = [(node, 0)]
        while pending:
            term, side = pending.pop()
            if isinstance(term, tuple) and term[0] in ("+", "-"):
                pending += [(part, side ^ (term[0] == "-" and index > 0)) for index, part in enumerate(term[1:])]
            else:
                sides[side].append(self.expression(term))
        return self.emit(m.SUBTRACT, self.sum(sides[0]), self.sum(sides[1])) if sides[1] else self.sum(sides[0])

    def finish(self, outputs: Iterable[Wire]) -> Circuit:
        """Drop what no output needs, and share registers among values that are not alive together.

        If `outputs` builds its wires one by one, each is written out at once, and so holds no register for long.
        """
        self.limit = math.inf
        ends = {self.emit(m.OUTPUT, wire, number=float(row)) for row, wire in enumerate(outputs)}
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
