"""The perfect-perception model, filled with what was measured of the world apart from the network."""

from collections.abc import Mapping, Sequence

from deepdecs.model.language.expressions import fold
from deepdecs.model.language.parser import parse_program
from deepdecs.model.language.program import GuardedCommand, Program, Update
from deepdecs.model.method.context import CaseTests, Context, Draw, equals
from deepdecs.model.method.roles import Roles
from deepdecs.model.method.writing import command_text, decimal_text, formula_text, other_assignments, replacing
from deepdecs_ros.arrays import Array


def with_measured_world(
    program: Program, roles: Roles, context: Context, draws: Sequence[Draw], by_class: Mapping[str, Array]
) -> Program:
    """`draws`, if any, are those of a network that never errs. `by_class` has constants with a value for each class."""
    source, k, classes = program.source, roles.class_variable, roles.class_values
    tests = CaseTests(program, roles, context)

    def drawing(command: GuardedCommand, draw: Draw) -> str:
        rest = other_assignments(command, k)
        shares = draw.chances.sum(axis=(0, 2))
        updates = [Update(share, (*rest, (k, value))) for share, value in zip(shares, classes, strict=True) if share]
        return command_text(command.action, fold("&", command.guard, tests.guard(draw.case)), updates)

    edits = [
        replacing(source, command.statement, "\n".join(drawing(command, draw) for draw in draws))
        for command in (program.modules[roles.monitor] if draws else ())
    ]
    for name, means in by_class.items():
        cases = [(equals(k, value), decimal_text(mean)) for value, mean in zip(classes, means, strict=True)]
        edits.append(replacing(source, source.named("const")[name], formula_text(name, cases)))
    return parse_program(source.edited(edits)) if edits else program
