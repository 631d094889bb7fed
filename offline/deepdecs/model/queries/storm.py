"""Model checking by Storm: the reference for every number that the toolkit reports.

Storm builds the chain by itself, so it shares nothing with the fast path but the reading of the text. Small chains are
solved in exact arithmetic. Larger ones are solved in floating point, and again exactly if rounding could decide a
comparison.

Some models are rewritten first. Storm evaluates constant subexpressions even in a branch that is never taken, and a
division by zero then kills the process. Its `mod` differs from PRISM's for negative numbers, and it compares in
floating point even in exact mode, so that `3*0.1 <= 0.3` is false to it.
"""

import contextlib
import functools
import itertools
import math
import re
import threading
from collections.abc import Collection, Iterator, Mapping, Sequence
from fractions import Fraction
from typing import Any

import stormpy

from deepdecs.feedback import log
from deepdecs.interrupts import abandonable
from deepdecs.model.exploration.commands import Scope, initial_states
from deepdecs.model.language import diagnostics
from deepdecs.model.language.expressions import (
    COMPARISONS,
    Expression,
    affine_form,
    fold,
    is_literal,
    names,
    parts,
    substitute,
    to_text,
    undefined_when,
)
from deepdecs.model.language.parser import parse_program, storm_program
from deepdecs.model.language.program import NO_VALUE_CAUSE, GuardedCommand, Program, Variable
from deepdecs.model.language.source import NUMBER, ModelText, tokenise, with_constants
from deepdecs.model.queries.evaluation import Evaluation, NoValue, Rounded
from deepdecs.model.queries.formulas import Formula, Reward, largest_step_bound
from deepdecs.model.queries.pctl import Query
from deepdecs.model.queries.storm_chain import NeedsExact, StormChain
from deepdecs_ros.errors import InputError

# Exact numbers grow with the fill-in, and with every bounded step. Up to these sizes they are used from the start...
_EXACT_TRANSITIONS = 10_000
_EXACT_STEPS = 200
_EXACT_STATES, _EXACT_ELIMINATION = 128, 3e7  # or the states times the multiplications of an elimination
_EXACT_READING = 10**7  # states times the model's characters: Storm works out every expression in every state
# ...and up to these, when floating point cannot tell. The work of a bound is the transitions times its square.
_MAX_EXACT_TRANSITIONS = 1_000_000
_MAX_EXACT_WORK = 10**10
_MAX_EXACT_FILL = 50  # multiplications for each transition
_MAX_BOUNDED_WORK = 10**12  # transitions times steps: about an hour in floating point
_MAX_LISTED_STARTS = 1000
_STORM_ERRORS = (RuntimeError, stormpy.exceptions.StormError)
_LOCK = threading.Lock()


class Undecided(InputError):
    """Only exact arithmetic could answer, and it cannot be had."""


class StormChecker:
    """Answers queries about a program, for one set of values of its parameters after another."""

    def __init__(self, program: Program, queries: Sequence[Query]) -> None:
        self._program, self._queries = program, list(queries)
        self._latest: _Instance | None = None
        self._warned_of_deadlock = False

    def __reduce__(self) -> tuple[type, tuple[Program, list[Query]]]:
        return StormChecker, (self._program, self._queries)

    def values(self, parameters: Mapping[str, float]) -> list[Fraction | float]:
        """Each query's value in the initial state: a fraction if it is exact. A truth is 1 or 0."""
        values = [self._answer(parameters, query, query.formula) for query in self._queries]
        return [float(value) if isinstance(value, (Rounded, float)) else Fraction(value) for value in values]

    def meets(self, parameters: Mapping[str, float], constraints: Sequence[Query]) -> list[bool]:
        """Whether each holds, against its threshold as written. Raises Undecided rather than let rounding decide.

        The constraints use no reward structure but those of the checker's own queries.
        """
        return [self._answer(parameters, one, (one.relation, one.formula, one.exact_threshold)) for one in constraints]

    def value(self, parameters: Mapping[str, float], query: Query) -> float | bool:
        """The truth of one of the queries if it has a threshold, and otherwise its value."""
        if query.relation:
            return self.meets(parameters, [query])[0]
        try:
            return float(self._answer(parameters, query, query.formula))
        except OverflowError:
            raise InputError(f"{query.place}: the value is too large to print") from None

    def _answer(self, parameters: Mapping[str, float], query: Query, formula: Formula) -> Any:
        with _LOCK, abandonable():
            instance = self._instance(self._program.typed(parameters))
            self._warn_of_deadlock(query, instance)
            with self._blaming(query):
                return instance.answer(substitute(formula, instance.literals))

    def _instance(self, given: dict[str, float]) -> "_Instance":
        """The model with these values. The latest is kept, with its chains and what has been solved on them."""
        if self._latest is None or self._latest.given != given:
            rewards = {name for query in self._queries for name in query.rewards}
            try:
                self._latest = _Instance(self._program, given, self._original, rewards)
            except _STORM_ERRORS as error:
                cause = diagnostics.plain(error)
                raise InputError(f"{self._program.source.name}: Storm cannot build the model: {cause}") from None
        return self._latest

    @functools.cached_property
    def _original(self) -> Any:
        """Storm's program from the user's own text, or None if that must not be given to it."""
        return storm_program(self._program.source) if is_safe_for_storm(self._program) else None

    @contextlib.contextmanager
    def _blaming(self, query: Query) -> Iterator[None]:
        try:
            yield
        except NoValue as error:
            raise InputError(self._program.no_value_message(query.place, error.state, error.expression)) from None
        except InputError as error:
            raise type(error)(f"{query.place}: {error}") from None
        except RecursionError:
            raise InputError(f"{query.place}: it is nested too deeply") from None
        except _STORM_ERRORS as error:
            raise InputError(f"{query.place}: Storm has no answer to this on this model") from error

    def _warn_of_deadlock(self, query: Query, instance: "_Instance") -> None:
        """Warns of state rewards in a deadlock, on which PRISM and Storm differ."""
        users = [node[0] for node in parts(query.formula) if isinstance(node[0], Reward)]
        endless = [user.name for user in users if user.name is not None and user.kind not in ("F", "F||")]
        of_states = any(item.action is None for name in endless for item in self._program.rewards[name])
        if of_states and not self._warned_of_deadlock and any(instance.rounded.chain.labelled("deadlock")):
            self._warned_of_deadlock = True
            log.warning(
                f"{self._program.source.name}: the model reaches a state in which no command is enabled. As in Storm, "
                f"`{query.text}` gathers no state reward there; PRISM would. Add a self-loop if it should."
            )


class _Instance:
    """The model under one set of values of its parameters."""

    def __init__(self, program: Program, given: dict[str, float], original: Any, rewards: set[str]) -> None:
        self._program, self.given, self._with_rewards = program, given, bool(rewards)
        # 0.1 means 1/10, as it would in the text.
        self.literals = {name: Fraction(repr(one)) if isinstance(one, float) else one for name, one in given.items()}
        if original is None:
            starts = _listed_starts(program, given) if has_hard_init_block(program) else []
            original, given = storm_program(rewritten_for_storm(program, self.literals, rewards, starts)), {}
        self._storm_program, _ = stormpy.instantiate_constants(original, given)
        self.rounded = self._evaluation(exact=False)

    def answer(self, formula: Formula) -> Any:
        """The formula's value at the start."""
        if undefined_when(formula) is True:
            raise InputError(NO_VALUE_CAUSE)
        steps, transitions = largest_step_bound(formula), self.rounded.chain.transitions
        if steps * transitions > _MAX_BOUNDED_WORK:
            raise InputError(f"{steps:,} steps times {transitions:,} transitions are past the limit of 10¹²")
        cheap = steps <= _EXACT_STEPS and transitions * max(1, steps // 10) <= _EXACT_TRANSITIONS
        cheap &= self.rounded.chain.size * len(self._program.source.text) <= _EXACT_READING
        size = self.rounded.chain.size
        cheap = cheap and (size <= _EXACT_STATES or size * self.rounded.chain.elimination_work <= _EXACT_ELIMINATION)
        if not (cheap and self._exact):
            with contextlib.suppress(NeedsExact):
                return self.rounded.at_the_start(formula)
        need = "a value within rounding of a threshold, a negative reward or a bound on a reward needs exact arithmetic"
        if transitions > _MAX_EXACT_TRANSITIONS or transitions * steps**2 > _MAX_EXACT_WORK:
            raise Undecided(f"{need}, and {transitions:,} transitions with {steps:,} bounded steps are past its limit")
        work = 0 if cheap or steps else self.rounded.chain.elimination_work
        if work > _MAX_EXACT_FILL * transitions and size * work > _MAX_EXACT_WORK:
            raise Undecided(f"{need}, and {size:,} states that are so widely connected are past its limit")
        if not self._exact:
            raise Undecided(f"{need}, and the model has a logarithm or a root, which is no fraction")
        return self._exact.at_the_start(formula)

    @functools.cached_property
    def _exact(self) -> Evaluation | None:
        try:
            return self._evaluation(exact=True)
        except _STORM_ERRORS:
            return None

    def _evaluation(self, *, exact: bool) -> Evaluation:
        chain = StormChain.build(self._storm_program, exact=exact, with_rewards=self._with_rewards)
        return Evaluation(self._program, chain)


def _listed_starts(program: Program, given: dict[str, float]) -> list[tuple]:
    return initial_states(Scope(parse_program(with_constants(program.source, given))), _MAX_LISTED_STARTS)


_UNSAFE_WORDS = {"mod", "%", "pow", "^", "log", "func"}


def is_safe_for_storm(program: Program) -> bool:
    """Whether every division is plainly by something other than zero, and no other operation can go wrong."""
    if program.compares_fractions or has_hard_init_block(program):
        return False
    words = [token.text for token in tokenise(program.source.text)]
    renames = any(block.words[2] == "=" for block in program.source.named("module").values())
    nonzero = (
        set() if renames else {name for name, value in program.constant_values.items() if is_literal(value) and value}
    )
    divisors = {after for word, after in itertools.pairwise(words) if word == "/"}
    safe = all(word in nonzero or (re.fullmatch(NUMBER, word) and float(word)) for word in divisors)
    return safe and _UNSAFE_WORDS.isdisjoint(words) and program.rewards.keys() <= program.source.named("rewards").keys()


def has_hard_init_block(program: Program) -> bool:
    """Storm gives the block to an SMT solver, which may never finish unless it is linear."""
    for symbol, *operands in parts(program.resolve(program.initial_condition)):
        if symbol in ("/", "pow", "log", "floor", "ceil") or (
            symbol == "*" and sum(not is_literal(one) for one in operands) > 1
        ):
            return True
    return False


def rewritten_for_storm(
    program: Program, parameters: Mapping[str, Expression], rewards: Collection[str], starts: Sequence[tuple] = ()
) -> ModelText:
    """The same chain with these values of the parameters and only these rewards, and no operation that can fail.

    Where the original has no value, this one has some value: exploring the model is what finds such a fault.
    Any `starts` are listed in place of the init block's condition.
    """
    writer = _Writer(program, parameters)
    lines = ["dtmc"]
    lines += [f"global {writer.variable(one)}" for one in program.variables.values() if not one.module]
    for module, commands in program.modules.items():
        lines.append(f"module {module}")
        lines += [writer.variable(one) for one in program.variables.values() if one.module == module]
        lines += [*map(writer.command, commands), "endmodule"]
    if starts:
        each = [fold("&", *(("=", *pair) for pair in zip(program.variables, state, strict=True))) for state in starts]
        lines.append(f"init {to_text(fold('|', *each))} endinit")
    elif program.initial_condition is not None:
        lines.append(f"init {writer.text(program.initial_condition)} endinit")
    for name in sorted(rewards):
        lines.append(f'rewards "{name}"' if name else "rewards")
        for item in program.rewards[name]:
            action = "" if item.action is None else f"[{item.action}] "
            lines.append(f"{action}({writer.text(item.guard)}) : {writer.text(item.value)};")
        lines.append("endrewards")
    return ModelText(program.source.name, "\n".join(lines), (program.source.name,) * len(lines))


class _Writer:
    def __init__(self, program: Program, parameters: Mapping[str, Expression]) -> None:
        self._variables = program.variables
        constants = {name: substitute(value, parameters) for name, value in program.constant_values.items()}
        self._values = {**constants, **parameters}

    def text(self, expression: Expression) -> str:
        return to_text(_total(substitute(expression, self._values)))

    def variable(self, variable: Variable) -> str:
        low, high = self._value_for(variable, variable.low), self._value_for(variable, variable.high)
        initial = "" if variable.initial is None else f" init {self._value_for(variable, variable.initial)}"
        return f"{variable.name} : {'bool' if variable.boolean else f'[{low}..{high}]'}{initial};"

    def command(self, command: GuardedCommand) -> str:
        updates = []
        for probability, assignments in command.updates:
            changes = [f"({name}'={self._value_for(self._variables[name], value)})" for name, value in assignments]
            updates.append(f"({self.text(probability)}) : {' & '.join(changes) or 'true'}")
        return f"[{command.action}] {self.text(command.guard)} -> {' + '.join(updates)};"

    def _value_for(self, variable: Variable, value: Expression) -> str:
        """Storm assigns to an integer only what it can see to be one."""
        return self.text(value if variable.boolean else ("floor", value))


def _total(expression: Expression) -> Expression:
    """Makes the expression total: a divisor of 0 becomes 1, and an undefined constant 0.

    Comparisons are put in whole numbers.
    """
    if not isinstance(expression, tuple):
        return expression
    symbol, *operands = expression[0], *map(_total, expression[1:])
    if symbol == "/":
        operands[1] = fold("?", fold("=", operands[1], 0), 1, operands[1])
    elif symbol == "pow":
        base, exponent = operands
        operands[0] = fold("?", fold("&", fold("=", base, 0), fold("<", exponent, 0)), 1, base)
    elif symbol in (*COMPARISONS, "floor", "ceil"):
        symbol, *operands = _in_whole_numbers(symbol, operands)
    folded = substitute((symbol, *operands), {})
    return folded if is_literal(folded) or names(folded) else 0


def _in_whole_numbers(symbol: str, operands: list[Expression]) -> tuple:
    """A comparison or a rounding with the fractions multiplied out."""
    form = affine_form(("-", *operands) if symbol in COMPARISONS else operands[0])
    if form is None:
        top, bottom = _ratio(("-", *operands) if symbol in COMPARISONS else operands[0])
        if bottom == 1:
            return (symbol, *operands)
        return (symbol, fold("*", top, bottom), 0) if symbol in COMPARISONS else (symbol, ("/", top, bottom))
    if all(coefficient.denominator == 1 for coefficient in form.values()):
        return (symbol, *operands)
    constant = form.pop("", Fraction(0))
    scale = math.lcm(*(coefficient.denominator for coefficient in form.values()))
    whole = fold("+", *(("*", int(coefficient * scale), name) for name, coefficient in form.items()))
    # `whole` is an integer, so all that matters of the constant is the two integers between which it lies.
    offset = constant * scale
    offset = offset if offset.denominator == 1 else math.floor(offset) + Fraction(1, 2)
    if symbol in COMPARISONS:
        return (symbol, whole, -offset)
    return (symbol, ("/", ("+", whole, offset), scale))


def _ratio(expression: Expression) -> tuple[Expression, Expression]:
    """A numerator and a denominator that are whole wherever the operations are rational. No divisor may be 0."""
    if isinstance(expression, Fraction):
        return expression.numerator, expression.denominator
    if not isinstance(expression, tuple):
        return expression, 1
    symbol, *operands = expression
    if symbol == "pow" and isinstance(operands[1], int) and operands[1] > 0:
        top, bottom = _ratio(operands[0])
        return fold(symbol, top, operands[1]), fold(symbol, bottom, operands[1])
    if symbol not in ("+", "-", "*", "/", "?", "min", "max"):
        return expression, 1
    tops, bottoms = zip(*map(_ratio, operands[symbol == "?" :]), strict=True)
    if symbol == "*":
        return fold("*", *tops), fold("*", *bottoms)
    if symbol == "/":
        return fold("*", tops[0], bottoms[1]), fold("*", bottoms[0], tops[1])
    if symbol in ("min", "max"):  # over squares, which keep the order
        tops, bottoms = zip(
            *((fold("*", a, b), fold("*", b, b)) for a, b in zip(tops, bottoms, strict=True)), strict=True
        )
    distinct = list(dict.fromkeys(bottoms))
    scaled = [fold("*", a, *(other for other in distinct if other != b)) for a, b in zip(tops, bottoms, strict=True)]
    return fold(symbol, *operands[: symbol == "?"], *scaled), fold("*", *distinct)
