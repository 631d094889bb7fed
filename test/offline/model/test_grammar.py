"""Storm reads a model's commands, and we read its formulas. The same words must mean the same to both."""

import itertools
import random

from deepdecs import InputError
from deepdecs.model.language.expressions import substitute
from support.models import program_of

NUMERIC, COMPARING, LOGICAL = ["+", "-", "*", "/", "^", "%"], ["<", ">=", "=", "!="], ["&", "|", "=>", "=", "!="]


def joined(rng, operand, operators):
    words = [operand(rng)]
    for _ in range(rng.randrange(3)):
        words += [rng.choice(operators), operand(rng)]
    return " ".join(words)


def number(rng):
    return joined(rng, lambda rng: rng.choice(["x", "-x", "2", "3", "min(x,2)"]), NUMERIC)


def atom(rng):
    return rng.choice(["a", "!a", "b", "!b", f"{number(rng)} {rng.choice(COMPARING)} {number(rng)}"])


def test_expressions_without_brackets():
    rng, compared = random.Random(0), 0
    for _ in range(300):
        text = joined(rng, atom, LOGICAL) + rng.choice(["", "", " ? a : b", " ? a : b ? !a : x>1"])
        try:
            program = program_of(
                f"dtmc formula f = {text}; module m x : [1..3]; a : bool; b : bool; [] {text} -> true; endmodule"
            )
        except InputError:
            continue
        compared += 1
        ours, storms = program.formulas["f"].expression, program.commands[0].guard
        for x, a, b in itertools.product([1, 2, 3], [False, True], [False, True]):
            values = [substitute(expression, {"x": x, "a": a, "b": b}) for expression in (ours, storms)]
            assert values[0] == values[1] or all(isinstance(value, tuple) for value in values), text
    assert compared > 150
