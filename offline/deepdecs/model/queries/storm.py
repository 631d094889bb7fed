"""Model checking by Storm: the reference for every number that the toolkit reports."""

import math
import threading
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any

import stormpy

from deepdecs.feedback import log
from deepdecs.model.language import storm_errors
from deepdecs.model.language.parser import storm_program
from deepdecs.model.language.program import Program
from deepdecs.model.queries.pctl import Query
from deepdecs_ros.errors import InputError

# Exact arithmetic is used while it is affordable: its numbers grow with the fill-in, and with every bounded step.
_EXACT_TRANSITIONS = 10_000
_EXACT_STEPS = 200
_PRECISION = "1/10000000000"
_LOCK = threading.Lock()


class StormChecker:
    def __init__(self, program: Program, queries: Sequence[Query]) -> None:
        self._program, self._queries = program, list(queries)
        self._parsed: tuple[Any, list[Any]] | None = None
        # State rewards that are still gathered once the model has stopped.
        self._endless = [
            query.text
            for query in queries
            if query.reward is not None
            and "[ F " not in query.storm_text
            and any(item.action is None for item in program.rewards[query.reward])
        ]

    def __reduce__(self) -> tuple[type, tuple[Program, list[Query]]]:
        return StormChecker, (self._program, self._queries)

    def values(self, parameters: Mapping[str, float]) -> list[Fraction | float]:
        """Each query's value in the initial state: a fraction if it is exact. A truth is 1 or 0."""
        with _LOCK:
            if self._parsed is None:
                parsed = storm_program(self._program.source)
                self._parsed = parsed, [stormpy.parse_property(query.storm_text, parsed) for query in self._queries]
            given = self._program.typed(parameters)
            try:
                return self._check(*stormpy.instantiate_constants(self._parsed[0], given, self._parsed[1]))
            except (RuntimeError, stormpy.exceptions.StormError) as error:
                raise InputError(
                    f"{self._program.source.name}: Storm cannot check this: {storm_errors.plain(error)}"
                ) from None

    def _check(self, program: Any, properties: list[Any]) -> list[Fraction | float]:
        rounded, exact = stormpy.build_model(program, properties), None
        if self._endless and any(True for _ in rounded.labeling.get_states("deadlock")):
            log.warning(
                f"{self._program.source.name}: the model reaches a state in which no command is enabled. As in Storm, "
                f"`{self._endless[0]}` gathers no state reward there; PRISM would. Add a self-loop if it should."
            )
            self._endless = []
        # Storm's sound iteration assumes that no reward is negative.
        needs_exact = any(
            min(getattr(rewards, part), default=0) < 0
            for rewards in rounded.reward_models.values()
            for part in ("state_rewards", "state_action_rewards")
            if getattr(rewards, f"has_{part}")
        )
        values = []
        for query, formula in zip(self._queries, properties, strict=True):
            steps = query.steps
            if steps <= _EXACT_STEPS and (
                needs_exact or rounded.nr_transitions * max(1, steps // 10) <= _EXACT_TRANSITIONS
            ):
                exact = exact or stormpy.build_model[stormpy.Rational](program, properties)
                value = _initial_value(exact, formula, stormpy.environments.exact())
            else:
                value = _initial_value(rounded, formula, _sound_environment())
            values.append(1 - value if query.complement else value)
        return values


def _sound_environment() -> Any:
    environment = stormpy.environments.sound()
    environment.solver().native().precision = stormpy.Rational(_PRECISION)
    return environment


def _initial_value(model: Any, formula: Any, environment: Any) -> Fraction | float:
    result = stormpy.model_checking(model, formula, only_initial_states=True, environment=environment)
    if result.is_qualitative():
        result.filter(stormpy.create_filter_initial_states(model))
        return float(result.forall_true())
    value = result.get_value(model.initial_states[0])
    if isinstance(value, float):
        return value
    return math.inf if "inf" in str(value).lower() else Fraction(str(value))
