"""Model checking by Storm: the reference for every number that the toolkit reports.

Storm builds the chain by itself, so it shares nothing with the fast path but the reading of the text. Small chains are
solved in exact arithmetic. Larger ones are solved in floating point, and again exactly if rounding could decide a
comparison.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from typing import Any

import stormpy

from deepdecs.feedback import log
from deepdecs.model.exploration.firing import Scope
from deepdecs.model.exploration.starts import initial_states
from deepdecs.model.language import storm_errors
from deepdecs.model.language.declarations import with_constants
from deepdecs.model.language.expressions import parts, substitute, undefined_when
from deepdecs.model.language.parser import parse_program, storm_program
from deepdecs.model.language.program import NO_VALUE_CAUSE, Program
from deepdecs.model.language.rewriting import has_hard_init_block, is_safe_for_storm, rewritten_for_storm
from deepdecs.model.queries.evaluation import Evaluation, NoValue
from deepdecs.model.queries.formulas import Formula, Reward, largest_step_bound
from deepdecs.model.queries.pctl import Query
from deepdecs.model.queries.rounding import NeedsExact, Rounded
from deepdecs.model.queries.storm_chain import StormChain
from deepdecs_ros.errors import InputError

# Exact numbers grow with the fill-in, and with every bounded step. Up to these sizes they are used from the start...
_EXACT_TRANSITIONS = 10_000
_EXACT_STEPS = 200
_EXACT_READING = 10**7  # states times the model's characters: Storm works out every expression in every state
# ...and up to these, when floating point cannot tell. The work of a bound is the transitions times its square.
_MAX_EXACT_TRANSITIONS = 1_000_000
_MAX_EXACT_WORK = 10**10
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
        with _LOCK:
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
                cause = storm_errors.plain(error)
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
        """Of state rewards that would still be gathered once the model has stopped."""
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
        cheap = steps <= _EXACT_STEPS and transitions * max(1, steps // 10) <= _EXACT_TRANSITIONS
        cheap &= self.rounded.chain.size * len(self._program.source.text) <= _EXACT_READING
        if not (cheap and self._exact):
            with contextlib.suppress(NeedsExact):
                return self.rounded.at_the_start(formula)
        need = "a value within rounding of a threshold, a negative reward or a bound on a reward needs exact arithmetic"
        if transitions > _MAX_EXACT_TRANSITIONS or transitions * steps**2 > _MAX_EXACT_WORK:
            raise Undecided(f"{need}, and {transitions:,} transitions with {steps:,} bounded steps are past its limit")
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
