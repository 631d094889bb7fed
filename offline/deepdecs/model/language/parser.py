"""From text to a `Program`, through Storm's parser."""

import tempfile
from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any

import stormpy

from deepdecs.model.language import storm_errors
from deepdecs.model.language.expressions import Expression, is_literal, substitute
from deepdecs.model.language.program import Command, Program, RewardItem, Update, Variable
from deepdecs.model.language.source import Source, Statement, without_comments
from deepdecs_ros.errors import InputError

_PROBE = "deepdecs_probe_"
_SYMBOLS = {
    "AND": "&", "OR": "|", "NOT": "!", "XOR": "!=", "IFF": "=", "IMPLIES": "=>", "ITE": "?",
    "PLUS": "+", "MINUS": "-", "TIMES": "*", "DIVIDE": "/", "MODULO": "%", "POWER": "pow",
    "EQUAL": "=", "NOT_EQUAL": "!=", "LESS": "<", "LESS_OR_EQUAL": "<=", "GREATER": ">", "GREATER_OR_EQUAL": ">=",
}  # fmt: skip


def storm_program(source: Source) -> Any:
    """Storm's own program. Raises InputError, naming the user's line."""
    storm_errors.set_quiet()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model.pm"
        path.write_text(without_comments(source.text) + "\n", encoding="ascii", errors="replace")
        try:
            program = stormpy.parse_prism_program(path, simplify=False)
        except (RuntimeError, ValueError) as error:
            raise storm_errors.explain(
                source, error, lambda: stormpy.parse_prism_program(path, simplify=False)
            ) from None
    if program.model_type.name != "DTMC":
        raise InputError(f"{source.name}: the model must be a dtmc, and is read as {program.model_type.name.lower()}")
    return program


def parse_program(source: Source) -> Program:
    parsed = storm_program(source)
    blocks = source.named("module")
    statements: dict[int, Statement] = {}
    for module in parsed.modules:
        written = [item for item in _written_module(blocks, module.name).items if item.kind == "["]
        statements |= {command.global_index: item for command, item in zip(module.commands, written, strict=True)}
    try:
        parsed = parsed.substitute_formulas()
    except RuntimeError as error:
        raise _negative_probability(parsed, statements, source) or InputError(
            f"{source.name}: {storm_errors.plain(error)}"
        ) from None
    modules = {
        module.name: tuple(
            _command(module.name, command, statements[command.global_index], source) for command in module.commands
        )
        for module in parsed.modules
    }
    kinds = {name: statement.words[1] for name, statement in source.named("const").items()}
    undefined = [constant.name for constant in parsed.constants if not constant.defined]
    has_block = any(statement.kind == "init" for statement in source.statements)
    return Program(
        source,
        {constant.name: _convert(constant.definition) for constant in parsed.constants if constant.defined},
        {name: kinds[name] if kinds[name] in ("double", "bool") else "int" for name in undefined},
        _variables(parsed, source, has_block),
        modules,
        _rewards(source),
        _convert(parsed.initial_states_expression) if has_block else None,
    )


def parse_expressions(source: Source, pairs: Sequence[tuple[str, str]]) -> list[tuple[Expression, Expression]]:
    """Pairs of a condition and a number, read in the model's scope.

    stormpy shows neither rewards nor formulas, but it does show commands, so each pair is parsed as one.
    """
    if not pairs:
        return []
    commands = " ".join(
        f"[] true -> ({_PROBE}a'=({test})) & ({_PROBE}b'=({number})>{_PROBE}n);" for test, number in pairs
    )
    probe = f"module {_PROBE} {_PROBE}a : bool; {_PROBE}b : bool; {_PROBE}n : [0..1]; {commands} endmodule"
    module = storm_program(source.extended(probe, source.name)).substitute_formulas().modules[-1]
    assignments = [command.updates[0].assignments for command in module.commands]
    return [(_convert(test.expression), _convert(number.expression.get_operand(0))) for test, number in assignments]


def _negative_probability(parsed: Any, statements: dict[int, Statement], source: Source) -> InputError | None:
    for command in (command for module in parsed.modules for command in module.commands):
        for update in command.updates:
            if is_literal(value := substitute(_convert(update.probability_expression), {})) and value < 0:
                place = source.place(statements[command.global_index].start)
                return InputError(f"{place}: a probability outside 0..1 ({float(value):g})")
    return None


def _written_module(blocks: dict[str, Statement], name: str) -> Statement:
    block = blocks[name]
    return blocks[block.words[3]] if block.words[2] == "=" else block


def _command(module: str, command: Any, statement: Statement, source: Source) -> Command:
    updates = tuple(
        Update(
            _convert(update.probability_expression),
            tuple((assignment.variable.name, _convert(assignment.expression)) for assignment in update.assignments),
        )
        for update in command.updates
    )
    guard = _convert(command.guard_expression)
    return Command(module, command.action_name, guard, updates, statement, source.place(statement.start))


def _variables(parsed: Any, source: Source, has_block: bool) -> dict[str, Variable]:
    blocks = source.named("module")
    declared = {item.name: item for block in blocks.values() for item in block.items} | source.named("global")
    scopes = [("", parsed.global_integer_variables, parsed.global_boolean_variables)]
    scopes += [(module.name, module.integer_variables, module.boolean_variables) for module in parsed.modules]
    variables = {}
    for module, integers, booleans in scopes:
        for variable, boolean in [*((one, False) for one in integers), *((one, True) for one in booleans)]:
            statement = declared.get(variable.name) or blocks[module]
            if "int" in statement.words[:5] and not statement.items:
                raise InputError(f"{source.place(statement.start)}: {variable.name} needs a range, such as [0..9]")
            ends = (
                (False, True)
                if boolean
                else map(_convert, (variable.lower_bound_expression, variable.upper_bound_expression))
            )
            initial = None if has_block else _convert(variable.initial_value_expression)
            low, high = ends
            variables[variable.name] = Variable(
                variable.name, module, boolean, low, high, initial, source.place(statement.start)
            )
    return variables


def _rewards(source: Source) -> dict[str, tuple[RewardItem, ...]]:
    structures = source.named("rewards")
    parts = {name: [_reward_parts(item.words[:-1]) for item in block.items] for name, block in structures.items()}
    parsed = iter(parse_expressions(source, [(guard, value) for items in parts.values() for _, guard, value in items]))
    return {name: tuple(RewardItem(action, *next(parsed)) for action, _, _ in items) for name, items in parts.items()}


def _reward_parts(words: list[str]) -> tuple[str | None, str, str]:
    action = None
    if words[0] == "[":
        action, words = "".join(words[1 : words.index("]")]), words[words.index("]") + 1 :]
    # The guard ends at the first colon that belongs to no `?`.
    colon = next(i for i, word in enumerate(words) if word == ":" and words[:i].count("?") == words[:i].count(":"))
    return action, " ".join(words[:colon]), " ".join(words[colon + 1 :])


def _symbol(node: Any) -> str:
    if not node.is_function_application:
        return ""
    try:
        return _SYMBOLS.get(node.operator.name, node.operator.name.lower())
    except ValueError:  # stormpy has no name for Storm's other operators
        if str(node).lstrip("(").startswith("log"):
            return "log"
        raise InputError(f"the expression {node} uses a function that is not supported") from None


def _convert(node: Any) -> Expression:
    symbol = _symbol(node)
    if not symbol:
        if node.contains_variables():
            return str(node)
        if node.has_boolean_type():
            return bool(node.evaluate_as_bool())
        return int(node.evaluate_as_int()) if node.has_integer_type() else Fraction(str(node.evaluate_as_rational()))
    operands = [node.get_operand(index) for index in range(node.arity)]
    # Long sums and disjunctions come as deep trees, and are flattened without recursion.
    while symbol in ("&", "|", "+", "*") and _symbol(operands[0]) == symbol:
        operands[:1] = [operands[0].get_operand(0), operands[0].get_operand(1)]
    converted = [_convert(operand) for operand in operands]
    if symbol == "=>":
        return ("|", ("!", converted[0]), converted[1])
    return ("-", 0, *converted) if (symbol, len(converted)) == ("-", 1) else (symbol, *converted)
