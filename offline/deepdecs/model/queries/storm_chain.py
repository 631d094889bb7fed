"""A Markov chain that Storm has built, and the few questions that Storm is asked about it.

Sets of states are lists of truths, and results are lists of Storm's own numbers, each with an entry for every state.
In floating point, unbounded queries go to `linear` (which imports SciPy), and to Storm's iteration only if that fails.
"""

import contextlib
import functools
import itertools
import math
from collections.abc import Sequence
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np
import stormpy

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError

States = Sequence[bool]
#: The relative error allowed to Storm's sound solvers.
PRECISION = Fraction(1, 10**10)
_FRESH_NAMES = (f"deepdecs_{number}" for number in itertools.count())


class NeedsExact(Exception):
    """Floating point cannot tell the answer."""


class StormChain:
    """A DTMC built by Storm, in exact arithmetic or in floating point."""

    def __init__(self, model: Any) -> None:
        self._model = model
        self.exact: bool = model.is_exact
        self.size: int = model.nr_states
        self.transitions: int = model.nr_transitions
        self.initial_states: list[int] = list(model.initial_states)
        self._number = stormpy.Rational if self.exact else float
        self.zero, self.one = self._number(0), self._number(1)
        self._reward_names: dict[str, str] = {}
        self._labels: dict[bytes, str] = {}

    @classmethod
    def build(cls, program: Any, *, exact: bool, with_rewards: bool) -> "StormChain":
        """From Storm's program, which has no parameters left."""
        options = stormpy.BuilderOptions()
        options.set_build_state_valuations()
        options.set_build_all_reward_models(with_rewards)
        return cls(stormpy.build_model[stormpy.Rational if exact else float](program, options=options))

    def values_of(self, variable: str) -> list[Any]:
        """A variable's value in each state."""
        valuations = self._model.state_valuations
        return valuations.get_values_states(valuations.manager.get_variable(variable))

    def labelled(self, name: str) -> list[bool]:
        """The states that Storm calls "init" or "deadlock"."""
        return self._truths(self._model.labeling.get_states(name))

    def label(self, states: States) -> str:
        """Text that stands for these states in a question.

        The same states get the same text, because the automaton of an LTL formula grows with each label in it.
        """
        key = bytes(map(bool, states))
        if key not in self._labels:
            self._labels[key] = self._new_label(states)
        return self._labels[key]

    def _new_label(self, states: States) -> str:
        name = next(_FRESH_NAMES)
        members = list(itertools.compress(range(self.size), states))
        self._model.labeling.add_label(name)
        self._model.labeling.set_states(name, stormpy.datastructures.BitVector(self.size, members))
        return f'"{name}"'

    def reward(self, name: str | None) -> str:
        """Text that stands for one of the model's reward structures, or with None for 1 a step."""
        if name is None:
            return self.state_reward([self.one] * self.size)
        if name not in self._reward_names:
            self._reward_names[name] = self._added(self._model.reward_models[name])
        return self._reward_names[name]

    def state_reward(self, values: Sequence[Any]) -> str:
        """Text that stands for a new reward structure, with this value in each state."""
        return self._added(stormpy.models.SparseRewardModel[self._number](optional_state_reward_vector=values))

    def reward_amounts(self, name: str) -> list[Any]:
        """What the structure gives in each state, and for each state's actions."""
        rewards = self._model.reward_models[name]
        of_states = rewards.state_rewards if rewards.has_state_rewards else []
        return [*of_states, *(rewards.state_action_rewards if rewards.has_state_action_rewards else [])]

    def has_negative_reward(self, name: str) -> bool:
        """Whether the structure gives less than nothing anywhere."""
        return min(self.reward_amounts(name), default=self.zero) < self.zero

    def answer(self, question: str, *, only_initial_states: bool = False) -> list[Any]:
        """`question` is a query about labels and rewards from the methods above."""
        if self.exact:
            environment = stormpy.environments.exact()
        else:
            environment = stormpy.environments.sound()
            environment.solver().native().precision = stormpy.Rational(PRECISION)
        result = stormpy.model_checking(
            self._model,
            stormpy.parse_property(question),
            only_initial_states=only_initial_states,
            environment=environment,
        )
        if not only_initial_states:
            return result.get_value_vector()
        return [result.get_value(state) if state in self.initial_states else None for state in range(self.size)]

    def until(self, stay: States, goal: States) -> list[Any]:
        """The probability of `stay U goal`."""
        if not self.exact:
            from deepdecs.model.queries import linear

            never, surely = map(np.array, self.never_and_surely(stay, goal))
            with contextlib.suppress(linear.Unsolved):
                values = linear.expected_reward(self._matrix, ~never & ~surely, self._matrix @ surely.astype(float))
                return list(np.minimum(values + surely, 1).tolist())
        return self.answer(f"P=? [{self.label(stay)} U {self.label(goal)}]")

    def reward_until(self, name: str | None, goal: States) -> list[Any]:
        """The reward, or with None the steps, until the goal. It is NaN where a float cannot hold it."""
        if not self.exact:
            from deepdecs.model.queries import linear

            with contextlib.suppress(linear.Unsolved):
                return list(linear.reward_until(self._matrix, np.array(goal), self._step_rewards(name)).tolist())
        return self.answer(f"R{self.reward(name)}=? [F {self.label(goal)}]")

    def conditional_reward(self, name: str | None, goal: States, condition: States) -> list[Any]:
        """The reward until the goal, on the paths that meet the condition at some time."""
        everywhere = [True] * self.size
        impossible, _ = self.never_and_surely(everywhere, condition)
        if any(impossible[state] for state in self.initial_states):
            raise InputError("the condition after `||` has probability 0")
        if not self.exact:
            from deepdecs.model.queries import linear

            with contextlib.suppress(linear.Unsolved):
                split, values = linear.Tableau(self._matrix), np.full(self.size, math.inf)
                meets = split.holds(("U", bytes(everywhere), bytes(condition)))
                rewards, goals = self._step_rewards(name)[split.origins], np.array(goal)[split.origins]
                values[split.origins[meets]] = linear.reward_until(split.matrix, goals, rewards)[meets]
                return list(values.tolist())
        # Storm leaves out the paths that meet the condition and miss the goal, which make the reward infinite.
        unsure = np.array(condition) & ~np.array(self.never_and_surely(everywhere, goal)[1])
        finite = np.array(self.never_and_surely((~np.array(goal)).tolist(), unsure.tolist())[0]) & ~np.array(impossible)
        found = self.answer(f"R{self.reward(name)}=? [F {self.label(goal)} || F {self.label(condition)}]")
        return [value if is_finite else math.inf for value, is_finite in zip(found, finite, strict=True)]

    def ltl(self, formula: Any) -> list[Any]:
        """The probability of a formula as `linear.Tableau` takes it."""
        if not self.exact:
            from deepdecs.model.queries import linear

            with contextlib.suppress(linear.Unsolved):
                split = linear.Tableau(self._matrix)
                holds = split.holds(formula)
                return list(np.minimum(np.bincount(split.origins, split.shares * holds, self.size), 1).tolist())
        return self.answer(f"P=? [{self._ltl_text(formula)}]")

    def _ltl_text(self, formula: Any) -> str:
        if isinstance(formula, bytes):
            return self.label(list(map(bool, formula)))
        symbol, *operands = formula[0], *map(self._ltl_text, formula[1:])
        if symbol == "U" and isinstance(formula[1], bytes) and all(formula[1]):
            return f"(true U {operands[1]})"  # which Storm can simplify
        return f"({symbol} {operands[0]})" if symbol in ("!", "X") else f"({f' {symbol} '.join(operands)})"

    def total_reward(self, name: str) -> list[Any]:
        """The reward over the whole path."""
        if not self.exact:
            from deepdecs.model.queries import linear

            rewards, bottom = self._step_rewards(name), linear.bottom_components(self._matrix) >= 0
            endless = linear.reaching(self._matrix, bottom & (rewards > 0))
            with contextlib.suppress(linear.Unsolved):
                values = linear.expected_reward(self._matrix, ~bottom & ~endless, rewards)
                return list(np.where(endless, math.inf, values).tolist())
        return self.answer(f"R{self.reward(name)}=? [C]")

    def long_run_average(self, of: str | States) -> list[Any]:
        """The long-run average reward, or the share of time in some states. Raises NeedsExact if `linear` fails."""
        if self.exact:
            return self.answer(f"R{self.reward(of)}=? [LRA]" if isinstance(of, str) else f"LRA=? [{self.label(of)}]")
        from deepdecs.model.queries import linear

        rewards = self._step_rewards(of) if isinstance(of, str) else np.array(of, dtype=float)
        try:
            return list(linear.long_run_average(self._matrix, rewards).tolist())
        except linear.Unsolved:
            raise NeedsExact from None  # Storm's iteration for this is not sound

    @functools.cached_property
    def elimination_work(self) -> float:
        """The multiplications that eliminating all the states takes."""
        from deepdecs.model.queries import linear

        return linear.elimination_order(self._matrix)[1]

    def _step_rewards(self, name: str | None) -> Array:
        return np.ones(self.size) if name is None else np.reshape(self.reward_amounts(name), (-1, self.size)).sum(0)

    @functools.cached_property
    def _matrix(self) -> Any:
        from scipy import sparse

        matrix = self._model.transition_matrix
        starts = np.cumsum([0, *(len(matrix.get_row(state)) for state in range(self.size))], dtype=np.int32)
        entries = np.fromiter(((entry.column, entry.value) for entry in matrix), "i4,f8", starts[-1])
        rows = sparse.csr_array((entries["f1"].copy(), entries["f0"].copy(), starts), shape=(self.size, self.size))
        rows.eliminate_zeros()
        return rows

    def never_and_surely(self, stay: States, goal: States) -> tuple[list[bool], list[bool]]:
        """Where `stay U goal` has probability 0, and where 1. From the graph alone."""
        question = stormpy.parse_property(f"P=? [{self.label(stay)} U {self.label(goal)}]")
        never, surely = stormpy.analysis.compute_prob01_states(self._model, question)
        return self._truths(never), self._truths(surely)

    def expected_after(self, steps: int, values: Sequence[Any]) -> list[Any]:
        """The mean of `values` over the states in which the chain may be that many steps later."""
        return self.answer(f"R{self.state_reward(values)}=? [I={steps}]")

    def moving_only_in(self, states: States) -> "StormChain":
        """The chain that stands still in all other states."""
        if all(states):
            return self
        builder = stormpy.datastructures.SparseMatrixBuilder[self._number](rows=self.size, columns=self.size)
        matrix = self._model.transition_matrix
        for state, moves in enumerate(states):
            if not moves:
                builder.add_next_value(state, state, self.one)
                continue
            for entry in matrix.get_row(state):
                builder.add_next_value(state, entry.column, entry.value)
        parts = stormpy.models.SparseModelComponents[self._number](builder.build(), self._model.labeling)
        return StormChain(stormpy.models.SparseDtmc[self._number](parts))

    @functools.cached_property
    def successors(self) -> list[list[int]]:
        """For each state, those that it can move to."""
        matrix = self._model.transition_matrix
        return [[e.column for e in matrix.get_row(state) if e.value != self.zero] for state in range(self.size)]

    def _added(self, rewards: Any) -> str:
        name = next(_FRESH_NAMES)
        self._model.add_reward_model(name, rewards)
        return f'{{"{name}"}}'

    def _truths(self, members: Any) -> list[bool]:
        truths = [False] * self.size
        for state in members:
            truths[state] = True
        return truths


def as_fraction(number: Any) -> Fraction | float:
    """One of Storm's exact numbers. Infinity stays a float."""
    if isinstance(number, float) and math.isinf(number):
        return number
    # Through Decimal, because int() refuses text of more than 4,300 digits.
    return Fraction(*(int(Decimal(part)) for part in str(number).split("/")))
