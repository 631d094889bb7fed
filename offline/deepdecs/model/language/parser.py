"""From text to a `Program`. Storm checks the text and parses the commands; `grammar` reads the rest."""

import dataclasses
import functools
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any

import stormpy

from deepdecs.model.language import diagnostics
from deepdecs.model.language.diagnostics import check_text, check_values
from deepdecs.model.language.expressions import (
    Expression,
    compares_fractions,
    modulo,
    names,
    substitute,
)
from deepdecs.model.language.grammar import ExpressionReader
from deepdecs.model.language.program import Definition, GuardedCommand, Program, RewardItem, Update, Variable
from deepdecs.model.language.source import ModelText, Statement, without_comments
from deepdecs_ros.errors import InputError

_STATEMENTS = ("dtmc", "probabilistic", "const", "formula", "label", "global", "module", "rewards", "init")


def parse_program(source: ModelText) -> Program:
    """Raises InputError, naming the user's line. A run reads the same text often, so the last few are remembered."""
    try:
        program = _parsed(source.name, source.text, source.origins)
    except RecursionError:
        raise InputError(f"{source.name}: an expression is nested too deeply") from None
    unchanged = (source.domains, source.distributions) == ({}, ())
    return program if unchanged else dataclasses.replace(program, source=source)


def storm_program(source: ModelText) -> Any:
    """Storm's own program. Raises InputError, naming the user's line."""
    return _storm_program(source.name, source.text, source.origins)


@functools.lru_cache(maxsize=2)
def _storm_program(name: str, text: str, origins: tuple[str, ...]) -> Any:
    """Remembered for the re-check, since Storm takes many seconds to read a model with a hundred classes."""
    source = ModelText(name, text, origins)
    diagnostics.set_quiet()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model.pm"
        path.write_text(without_comments(source.text) + "\n", encoding="ascii", errors="replace")
        # To simplify, or to substitute formulas, Storm would work out 1/0, which kills the process.
        parse = functools.partial(stormpy.parse_prism_program, path, simplify=False)
        try:
            program = parse()
        except (RuntimeError, ValueError, IndexError) as error:
            raise diagnostics.explain(source, error, parse) from None
    if program.model_type.name != "DTMC":
        raise InputError(f"{source.name}: the model must be a dtmc, and is read as {program.model_type.name.lower()}")
    return program


@functools.lru_cache(maxsize=6)
def _parsed(name: str, text: str, origins: tuple[str, ...]) -> Program:
    source = ModelText(name, text, origins)
    check_text(source)
    parsed = storm_program(source)
    for statement in source.statements:
        if statement.kind not in _STATEMENTS:
            raise InputError(f"{source.place(statement.start)}: `{statement.kind}` is not supported here")
    program = _Reader(source, parsed).program()
    check_values(program)
    return program


class _Reader:
    """Pairs what Storm parsed with the statements that it came from, and writes out the formulas."""

    def __init__(self, source: ModelText, parsed: Any) -> None:
        self._source, self._parsed = source, parsed
        self._blocks = source.named("module")
        self._has_init_block = any(statement.kind == "init" for statement in source.statements)
        self._formula_statements = source.named("formula")
        self._formulas: dict[str, Expression] = {}
        self._doubles = {name for name, one in source.named("const").items() if one.tokens[1].text == "double"}
        self._compares_fractions = False
        for name in self._formula_statements:
            self._read_formula(name)

    def program(self) -> Program:
        source, parsed = self._source, self._parsed
        constants, parameters = {}, {}
        declarations = source.named("const")
        for constant in parsed.constants:
            if constant.name not in declarations:
                raise InputError(f"{source.name}: the declaration of {constant.name} cannot be read")
            if constant.defined:
                constants[constant.name] = self._expanded(convert(constant.definition), self._formulas)
            else:
                kind = declarations[constant.name].tokens[1].text
                parameters[constant.name] = kind if kind in ("double", "bool") else "int"
        initial = convert(parsed.initial_states_expression) if self._has_init_block else None
        labels = source.named("label")
        return Program(
            source,
            constants,
            parameters,
            {variable.name: variable for variable in self._variables()},
            {module.name: self._commands(module) for module in parsed.modules},
            self._rewards(),
            self._expanded(initial, self._formulas),
            {name: Definition(self._formulas[name], self._place(s)) for name, s in self._formula_statements.items()},
            {name: Definition(self._read(s.right_side, s), self._place(s)) for name, s in labels.items()},
            self._compares_fractions,
        )

    def _place(self, statement: Statement) -> str:
        return self._source.place(statement.start)

    def _expanded(self, expression: Expression, formulas: Mapping[str, Expression]) -> Expression:
        """Expands formulas and folds constants. Folding would hide a comparison, so that is looked for first."""
        expanded = substitute(expression, formulas)
        if isinstance(expression, tuple) and not self._compares_fractions:
            self._compares_fractions = any(compares_fractions(one, self._doubles) for one in (expression, expanded))
        return expanded

    def _read(self, words: Sequence[str], statement: Statement) -> Expression:
        try:
            expression = ExpressionReader(words).whole()
        except InputError as error:
            raise InputError(f"{self._place(statement)}: {error}") from None
        for name in names(expression) & self._formula_statements.keys():
            self._read_formula(name)  # it may be declared further down
        return self._expanded(expression, self._formulas)

    def _read_formula(self, name: str) -> None:
        if name not in self._formulas:
            statement = self._formula_statements[name]
            self._formulas[name] = self._read(statement.right_side, statement)

    def _as_written(self, module: str) -> tuple[Statement, Mapping[str, Expression]]:
        """The block that holds the module's text, and what the formulas mean in it.

        `module B = A [x=y] endmodule` is A's text, and its renaming reaches into the formulas that A uses.
        """
        if module not in self._blocks:
            raise InputError(f"{self._source.name}: the declaration of module {module} cannot be read")
        block = self._blocks[module]
        if block.tokens[2].text != "=":
            return block, self._formulas
        _, _, _, original, _, *pairs = block.words[:-2]
        renaming = dict(zip(pairs[0::4], pairs[2::4], strict=False))
        text, formulas = self._as_written(original)
        return text, {name: substitute(formula, renaming) for name, formula in formulas.items()}

    def _commands(self, module: Any) -> tuple[GuardedCommand, ...]:
        block, formulas = self._as_written(module.name)
        statements = [item for item in block.items if item.kind == "["]
        if len(statements) != len(module.commands):
            raise InputError(f"{self._place(block)}: the commands of module {module.name} cannot be read")

        def read(node: Any) -> Expression:
            return self._expanded(convert(node), formulas)

        commands = []
        for command, statement in zip(module.commands, statements, strict=True):
            updates = tuple(
                Update(
                    read(update.probability_expression),
                    tuple((one.variable.name, read(one.expression)) for one in update.assignments),
                )
                for update in command.updates
            )
            guard = read(command.guard_expression)
            commands.append(
                GuardedCommand(module.name, command.action_name, guard, updates, statement, self._place(statement))
            )
        return tuple(commands)

    def _variables(self) -> Iterator[Variable]:
        parsed = self._parsed
        declared = {item.name: item for block in self._blocks.values() for item in block.items}
        declared |= self._source.named("global")
        scopes = [("", parsed.global_integer_variables, parsed.global_boolean_variables)]
        scopes += [(module.name, module.integer_variables, module.boolean_variables) for module in parsed.modules]
        for module, integers, booleans in scopes:
            block, formulas = self._as_written(module) if module else (None, self._formulas)
            for item in block.items if block else self._source.named("global").values():
                if item.kind != "[" and {"int", "clock"} & set(item.words[:4]):
                    raise InputError(f"{self._place(item)}: {item.name} needs a range, such as [0..9]")
            for variable, boolean in [*((one, False) for one in integers), *((one, True) for one in booleans)]:
                low, high = False, True
                if not boolean:
                    low = self._expanded(convert(variable.lower_bound_expression), formulas)
                    high = self._expanded(convert(variable.upper_bound_expression), formulas)
                initial = None if self._has_init_block else convert(variable.initial_value_expression)
                statement = declared.get(variable.name) or self._blocks.get(module)  # a renamed one has no line
                place = self._place(statement) if statement else self._source.name
                yield Variable(variable.name, module, boolean, low, high, self._expanded(initial, formulas), place)

    def _rewards(self) -> dict[str, tuple[RewardItem, ...]]:
        structures: dict[str, tuple[RewardItem, ...]] = {}
        blocks = [statement for statement in self._source.statements if statement.kind == "rewards"]
        for number, block in enumerate(blocks, 1):
            # Only the first structure without a name can go by the empty one.
            name = f"_{number}" if block.name in structures else block.name
            structures[name] = tuple(map(self._reward_item, block.items))
        return structures

    def _reward_item(self, statement: Statement) -> RewardItem:
        """`[action] guard : value;`, or for a state reward `guard : value;`."""
        action, words = None, statement.words[:-1]
        if words[:1] == ["["] and "]" in words:
            action, words = "".join(words[1 : words.index("]")]), words[words.index("]") + 1 :]
        open_tests = 0  # the guard ends at the first colon that belongs to no `?`
        for at, word in enumerate(words):
            open_tests += (word == "?") - (word == ":")
            if open_tests < 0:
                guard, value = self._read(words[:at], statement), self._read(words[at + 1 :], statement)
                return RewardItem(action, guard, value, self._place(statement))
        raise InputError(f"{self._place(statement)}: expected `GUARD : REWARD;`")


_SYMBOLS = {
    "AND": "&", "OR": "|", "NOT": "!", "XOR": "!=", "IFF": "=", "IMPLIES": "=>", "ITE": "?",
    "PLUS": "+", "MINUS": "-", "TIMES": "*", "DIVIDE": "/", "MODULO": "%", "POWER": "pow",
    "EQUAL": "=", "NOT_EQUAL": "!=", "LESS": "<", "LESS_OR_EQUAL": "<=", "GREATER": ">", "GREATER_OR_EQUAL": ">=",
}  # fmt: skip


def _symbol(node: Any) -> str:
    """The operator at the top of one of Storm's expressions, or "" for a name or a literal."""
    if not node.is_function_application:
        return ""
    try:
        name = node.operator.name
    except ValueError:  # stormpy has no name for Storm's other operators
        if str(node).lstrip("(").startswith("log"):
            return "log"
        raise InputError(f"the expression {node} uses a function that is not supported") from None
    return _SYMBOLS.get(name, name.lower())


def convert(node: Any) -> Expression:
    """One of Storm's expressions as ours."""
    symbol = _symbol(node)
    if not symbol:
        if node.contains_variables():
            return str(node)
        if node.has_boolean_type():
            return bool(node.evaluate_as_bool())
        return int(node.evaluate_as_int()) if node.has_integer_type() else Fraction(str(node.evaluate_as_rational()))
    operands = [node.get_operand(index) for index in range(node.arity)]
    if symbol == "?" and _symbol(operands[1]) == "%":
        # Storm reads mod(a, b) as `a>=0 ? a%b : a%b+b`, which makes mod(-3, 3) 3 where PRISM has 0.
        return modulo(convert(operands[1].get_operand(0)), convert(operands[1].get_operand(1)))
    # Long sums and disjunctions come as deep trees, and are flattened without recursion.
    while symbol in ("&", "|", "+", "*") and _symbol(operands[0]) == symbol:
        operands[:1] = [operands[0].get_operand(0), operands[0].get_operand(1)]
    converted = list(map(convert, operands))
    if symbol == "=>":
        return ("|", ("!", converted[0]), converted[1])
    if symbol == "-" and len(converted) == 1:
        return ("-", 0, *converted)
    return (symbol, *converted)
