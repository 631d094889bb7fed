"""Writing commands and declarations back into a model's text."""

from collections.abc import Iterable, Sequence
from fractions import Fraction

from deepdecs.model.language.expressions import Expression, to_text
from deepdecs.model.language.program import GuardedCommand, Update
from deepdecs.model.language.source import Edit, ModelText, Statement
from deepdecs_ros.errors import InputError


def indented(source: ModelText, statement: Statement, text: str) -> str:
    """The text, with each new line indented as the statement is."""
    line = source.text[source.text.rfind("\n", 0, statement.start) + 1 : statement.start]
    return text.replace("\n", "\n" + line[: len(line) - len(line.lstrip())])


def replacing(source: ModelText, statement: Statement, text: str) -> Edit:
    return Edit(statement.start, statement.end, indented(source, statement, text))


def command_text(action: str, guard: Expression, updates: Sequence[Update]) -> str:
    branches = [
        f"{to_text(probability, 7)}:"
        + (" & ".join(f"({name}'={to_text(value)})" for name, value in assignments) or "true")
        for probability, assignments in updates
    ]
    body = " " + " + ".join(branches) if len(branches) <= 2 else "\n    " + "\n  + ".join(branches)
    return f"[{action}] {to_text(guard, 1)} ->{body};"


def formula_text(name: str, cases: Iterable[tuple[Expression, str]]) -> str:
    """A formula with a value for each of some tests, of which exactly one holds."""
    return f"formula {name} =\n    " + "\n  + ".join(f"({to_text(test)} ? {value} : 0)" for test, value in cases) + ";"


def decimal_text(value: float) -> str:
    return to_text(Fraction(repr(float(value))))


def other_assignments(command: GuardedCommand, class_variable: str) -> tuple[tuple[str, Expression], ...]:
    """What a command of the monitor sets besides the class. Measured classes replace its branches, and keep this."""
    rest = {tuple(pair for pair in update.assignments if pair[0] != class_variable) for update in command.updates}
    if len(rest) > 1:
        raise InputError(
            f"{command.place}: with `classes: measured`, the monitor's branches may differ only in {class_variable}"
        )
    return rest.pop()
