"""The user's model as the plant of a closed loop, in which real inputs go through a bundle's perception and table.

It interprets the perfect-perception model command by command. It shares the parser with the code that makes a
prediction, and nothing else: no counts, no augmented model, no chain and no solver.
"""

import collections
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from deepdecs.limits import MAX_STATES
from deepdecs.model.exploration.commands import Scope, initial_states
from deepdecs.model.language.expressions import NO_VALUE, Expression, compile_expression, is_literal, substitute
from deepdecs.model.language.program import NO_VALUE_CAUSE, GuardedCommand, Program
from deepdecs.model.method.context import redraws_class
from deepdecs.model.method.roles import Roles
from deepdecs.model.queries.pctl import Query
from deepdecs.quantify.sequences import Sequences
from deepdecs_ros.arrays import Array
from deepdecs_ros.control.policy import Policy, Situation
from deepdecs_ros.errors import InputError
from deepdecs_ros.perception.outcomes import outcome_values

#: What a transition does for the camera.
_NO_LOOK, _NEW_OBJECT, _SAME_OBJECT = range(3)
_MAX_REDRAWS = 20
#: Asks the ROS nodes in place of the table: from ẑ and an input's row to the name of an action.
Decide = Callable[[tuple[int, ...], int], str]


class _Transition(NamedTuple):
    probability: float
    target: int
    look: int
    label: str  # the action label of its commands
    action: str = ""  # the controller's choice, if it made one


class Episodes(NamedTuple):
    values: Array  # (queries, episodes); NaN where the episode was cut off before the query was decided
    steps: int
    looks: int
    past_the_end: int  # looks at an object whose sequence had no more rows
    wrong_decisions: int  # of the nodes, which the table does not allow


@dataclass(frozen=True)
class Inputs:
    """The test inputs in sequence order, with what the bundle perceives of each. Arrays are (n,) or (n, variables)."""

    sequences: Sequences
    labels: Array
    percepts: Array  # outcome × K + predicted class
    groups: Array
    context: Array
    weights: Array  # how many inputs a row stands for


class _Pools:
    """Draws a row at random from those that have a given key."""

    def __init__(self, keys: Array, weights: Array) -> None:
        rows = np.flatnonzero(weights)
        self._rows = rows[np.argsort(keys[rows], kind="stable")]
        self._keys, self._below = keys[self._rows], np.concatenate([[0], np.cumsum(weights[self._rows])])

    def draw(self, keys: Array, random: np.random.Generator) -> Array:
        """-1 where no row has the key."""
        first, end = (np.searchsorted(self._keys, keys, side) for side in ("left", "right"))
        places = np.searchsorted(self._below, random.uniform(self._below[first], self._below[end]), "right") - 1
        return np.where(first < end, np.append(self._rows, -1)[np.minimum(places, end - 1)], -1)


class _Camera:
    """Samples a test input of the true class for each look. A repeated look takes its sequence's next row."""

    def __init__(self, inputs: Inputs, contexts: Array, classes: int, percepts: int, looks: int) -> None:
        """`contexts` (states, variables) are the plant's, and `looks` is the most that it takes at one object."""
        self._inputs, self._classes, self._percepts = inputs, classes, percepts
        numbers = np.unique(np.vstack([inputs.context, contexts]), axis=0, return_inverse=True)[1].ravel()
        of_rows, self._context_of_state = np.split(numbers, [len(inputs.labels)])
        self._keys, sequences = of_rows * classes + inputs.labels, inputs.sequences
        self._has_next = sequences.position + 1 < sequences.length
        self._by_class, self._by_context = _Pools(inputs.labels, inputs.weights), _Pools(self._keys, inputs.weights)
        self._starts = _Pools(self._keys, inputs.weights * sequences.starts(looks))
        self._followers = _Pools(self._keys * percepts + np.roll(inputs.percepts, 1), sequences.position > 0)

    def look(
        self, states: Array, labels: Array, last: Array, random: np.random.Generator, is_kept: Callable[..., Array]
    ) -> tuple[Array, int]:
        """A row for each look, and how many went past their sequence's end. `last` is -1 for a new object.

        Past the end, an object goes on as another one did after a look that was perceived alike.
        """
        keys = self._context_of_state[states] * self._classes + labels
        goes_on = (last >= 0) & self._has_next[last] & (self._keys[(last + 1) % len(self._keys)] == keys)
        rows = np.where(goes_on, last + 1, -1)
        sources = [
            (self._followers, np.where(last >= 0, keys * self._percepts + self._inputs.percepts[last], -1)),
            (self._starts, keys),
            (self._by_context, keys),
            (self._by_class, labels),
        ]
        for pools, wanted in sources:
            pending = np.flatnonzero(rows < 0)
            for _ in range(_MAX_REDRAWS):
                if not len(pending):
                    break
                rows[pending] = pools.draw(wanted[pending], random)
                pending = pending[(rows[pending] >= 0) & ~is_kept(pending, self._inputs.groups[rows[pending]])]
        return rows, int(((last >= 0) & ~goes_on).sum()) if self._has_next.any() else 0


class Goal(NamedTuple):
    """A query, by the plant's states and transitions."""

    ended: Array  # (states,): its value is decided on entering the state
    final: Array  # (states,): what ending there, or being there at the horizon, adds
    rewards: Array | None  # (transitions,)
    horizon: int | None
    skips_start: bool


class Plant:
    """The states that `program` reaches when `policy` stands in for its controller.

    `design` gives the parameters that do not vary with the verifiers' outcome. With `always_continues`, a class that is
    drawn again by chance counts as the same object.
    """

    def __init__(
        self, program: Program, roles: Roles, policy: Policy, design: Mapping[str, float], *, always_continues: bool
    ) -> None:
        self.program, self._roles, self.policy, self._design = program, roles, policy, design
        self._at = {name: position for position, name in enumerate(program.variables)}
        self._k, self._functions = self._at[roles.class_variable], dict[Expression, Callable[[tuple], Expression]]()
        monitor = () if always_continues else program.modules[roles.monitor]
        self._redrawing = {one for one in monitor if redraws_class(program, one, roles.class_variable)}
        self._partners = collections.defaultdict(set)
        for command in program.commands:
            self._partners[command.action].add(command.module)
        scope = Scope(program)
        self._ranges, self.states = scope.ranges, initial_states(scope, 1)
        self._numbers = {self.states[0]: 0}
        self.percepts = math.prod(policy.grades) * len(policy.classes)
        try:
            self._explore()
        except NO_VALUE:
            raise InputError(f"{program.source.name}: {NO_VALUE_CAUSE}") from None

    def _explore(self) -> None:
        """A state has one distribution of transitions, or one for each percept if the controller decides in it."""
        distributions: list[list[_Transition]] = []
        sources, first_of, decides = [], [], []
        for number, state in enumerate(self.states):
            if number == MAX_STATES:
                raise InputError(f"{self.program.source.name}: the model is past the limit of {MAX_STATES:,} states")
            moves = list(self._moves(state))
            decides.append(any(is_decision for _, _, is_decision in moves))
            first_of.append(len(distributions))
            for percept in range(self.percepts if decides[-1] else 1):
                found = [one for move in moves for one in self._transitions(state, percept, *move)]
                distributions.append(found or [_Transition(1.0, number, _NO_LOOK, "<deadlock>")])
                sources += [number] * len(distributions[-1])
        self.first_of, self.decides, self._sources = np.array(first_of), np.array(decides), np.array(sources)
        _, self.targets, self.looks, self._labels, self.actions = map(
            np.array, zip(*itertools.chain.from_iterable(distributions), strict=True)
        )
        # Distribution d covers d to d + 1, so that one search draws for all episodes at once.
        sums = (np.cumsum([one.probability for one in found]) for found in distributions)
        self.cumulative = np.concatenate([number + one / one[-1] for number, one in enumerate(sums)])
        self.classes = np.array([self._roles.class_values.index(state[self._k]) for state in self.states])

    def _value(self, expression: Expression, state: tuple) -> Expression:
        """Parameters that `design` does not give stay symbolic."""
        if expression not in self._functions:
            resolved = substitute(self.program.resolve(expression), self._design)
            self._functions[expression] = compile_expression(resolved, self._at)
        return self._functions[expression](state)

    def _moves(self, state: tuple) -> Iterator[tuple[str, tuple[GuardedCommand, ...], bool]]:
        """Each label with commands that fire together. A decision leaves the controller's own command out."""
        roles, turn = self._roles, self._roles.turn_variable
        is_turn = turn is None or state[self._at[turn]] == 3
        offers: dict[str, dict[str, list[GuardedCommand]]] = collections.defaultdict(dict)
        for command in self.program.commands:
            if not (is_turn and command.module == roles.controller) and self._value(command.guard, state) is True:
                offers[command.action].setdefault(command.module, []).append(command)
        yield from (("", (one,), False) for commands in offers.pop("", {}).values() for one in commands)
        for label, offered in offers.items():
            if offered.keys() == self._partners[label]:
                yield from ((label, together, False) for together in itertools.product(*offered.values()))
        if is_turn and any(self._controller_commands(state, value) for value in roles.class_values):
            yield "", (), True

    def _controller_commands(self, state: tuple, seen: object) -> list[tuple[GuardedCommand, list[GuardedCommand]]]:
        """Those that some parameters enable when this class is predicted, each with the commands that it fires with."""
        found, controller = [], self._roles.controller
        believed = (*state[: self._k], seen, *state[self._k + 1 :])
        for command in self.program.modules[controller]:
            others = sorted(self._partners[command.action] - {controller}) if command.action else []
            offers = [
                [one for one in self.program.modules[module] if one.action == command.action] for module in others
            ]
            enabled = [[one for one in offer if self._value(one.guard, state) is True] for offer in offers]
            if self._value(command.guard, believed) is not False:
                found += [(command, list(together)) for together in itertools.product(*enabled)]
        return found

    def situation(self, state: tuple, percept: int) -> Situation:
        policy, at = self.policy, self._at
        outcome, predicted = divmod(percept, len(policy.classes))
        return Situation(
            tuple(int(state[at[name]]) for name in policy.state_names),
            tuple(state[at[name]] for name in policy.initial_memory),
            predicted,
            tuple(outcome_values(outcome, policy.grades)),
        )

    def _transitions(
        self, state: tuple, percept: int, label: str, commands: Sequence[GuardedCommand], is_decision: bool
    ) -> Iterator[_Transition]:
        if not is_decision:
            yield from self._fired(state, label, commands, {}, 1.0, "")
            return
        policy, situation = self.policy, self.situation(state, percept)
        options = self._controller_commands(state, self._roles.class_values[situation.predicted])
        # As on the robot, a situation with no row takes the safe action.
        for name, chance in policy.table.get(situation, {policy.safe_action: 1.0}).items() if options else ():
            control = policy.actions[name].control
            own = next((one for one, _ in options if self._can_set(one, control, state)), options[0][0])
            partners = [together for one, together in options if one is own]
            for together in partners:
                yield from self._fired(state, own.action, together, control, chance / len(partners), name)

    def _can_set(self, command: GuardedCommand, control: Mapping[str, int], state: tuple) -> bool:
        updates = ([(name, self._value(value, state)) for name, value in one.assignments] for one in command.updates)
        return any(all(not is_literal(value) or value == control[name] for name, value in one) for one in updates)

    def _fired(
        self,
        state: tuple,
        label: str,
        commands: Sequence[GuardedCommand],
        control: Mapping[str, int],
        chance: float,
        action: str,
    ) -> Iterator[_Transition]:
        monitor = next((one for one in commands if one.module == self._roles.monitor), None)
        for updates in itertools.product(*(one.updates for one in commands)):
            probability = chance * math.prod(float(self._value(one.probability, state)) for one in updates)
            if probability <= 0:
                continue
            changes = {name: self._value(value, state) for one in updates for name, value in one.assignments}
            target = tuple((changes | dict(control)).get(name, state[at]) for name, at in self._at.items())
            is_same = monitor not in self._redrawing and target[self._k] == state[self._k]
            look = _NO_LOOK if monitor is None else _SAME_OBJECT if is_same else _NEW_OBJECT
            is_in_range = all(low <= value <= high for value, (low, high) in zip(target, self._ranges, strict=True))
            if is_in_range and self._numbers.setdefault(target, len(self.states)) == len(self.states):
                self.states.append(target)
            yield _Transition(probability, self._numbers[target] if is_in_range else -1, look, label, action)

    def _holds(self, condition: Expression) -> Array:
        return np.array([bool(self._value(condition, state)) for state in self.states])

    def _can_reach(self, goal: Array, stay: Array) -> Array:
        """The states with a path through `stay` to `goal`. The search starts at an extra node, behind all goals."""
        count, kept = len(goal), stay[self._sources] & (self.targets >= 0)
        heads = np.concatenate([self.targets[kept], np.full(goal.sum(), count)])
        tails = np.concatenate([self._sources[kept], np.flatnonzero(goal)])
        backwards = sparse.csr_matrix((np.ones(len(heads)), (heads, tails)), (count + 1, count + 1))
        return np.isin(np.arange(count), breadth_first_order(backwards, count, return_predecessors=False))

    def _rewards(self, name: str) -> Array:
        """For each transition. A state in which nothing is enabled earns nothing."""
        earned = np.zeros(len(self._sources))
        for item in self.program.rewards[name]:
            applies = self._labels != "<deadlock>" if item.action is None else self._labels == item.action
            states, places = np.unique(self._sources[applies], return_inverse=True)
            earned[applies] += np.array([float(self._value(item.earned, self.states[one])) for one in states])[places]
        return earned

    def values_of(self, variables: Sequence[str]) -> Array:
        """(states, variables)."""
        return np.array([[state[self._at[name]] for name in variables] for state in self.states], dtype=int)

    def goal(self, query: Query) -> Goal:
        assert query.form
        stay, goal = self._holds(query.form.stay), self._holds(query.form.goal)
        horizon = 1 if query.form.next_only else query.form.horizon
        if query.reward is None:
            ended = goal | ~self._can_reach(goal, stay)
            return Goal(ended, (goal ^ query.complement).astype(float), None, horizon, query.form.next_only)
        ended = goal | ~self._can_reach(goal, stay) if horizon is None else goal
        return Goal(ended, np.where(ended & ~goal, math.inf, 0.0), self._rewards(query.reward), horizon, False)


class ClosedLoop:
    """Runs many episodes of the plant side by side."""

    def __init__(
        self, plant: Plant, queries: Iterable[Query], inputs: Inputs, variables: Sequence[str], looks: int
    ) -> None:
        """Each query must have a form. `variables` are those of the inputs' context."""
        self._plant, self._inputs, self._goals = plant, inputs, [plant.goal(query) for query in queries]
        self._camera = _Camera(inputs, plant.values_of(variables), len(plant.policy.classes), plant.percepts, looks)

    def run(
        self,
        count: int,
        random: np.random.Generator,
        max_steps: int,
        *,
        kept_groups: Array | None = None,
        decide: Decide | None = None,
    ) -> Episodes:
        """With `kept_groups` (batches, groups), episode e sees only the groups that row e mod batches marks."""
        plant, goals = self._plant, self._goals
        values, is_open = np.zeros((len(goals), count)), np.ones((len(goals), count), dtype=bool)
        live, states, rows = np.arange(count), np.zeros(count, dtype=int), np.full(count, -1)
        # Before its first look, the model starts with k̂ = k and every verifier at its best.
        at_start = plant.percepts - len(plant.policy.classes) + plant.classes[0]
        steps = looks = past_the_end = wrong = 0
        for step in range(max_steps + 1):
            for number, goal in enumerate(goals):
                if step or not goal.skips_start:
                    ends = is_open[number, live] & (goal.ended[states] | (step == goal.horizon))
                    values[number, live[ends]] += goal.final[states[ends]]
                    is_open[number, live[ends]] = False
            goes_on = is_open[:, live].any(axis=0)
            live, states, rows = live[goes_on], states[goes_on], rows[goes_on]
            if not len(live) or step == max_steps:
                break
            percepts = np.where(rows >= 0, self._inputs.percepts[rows], at_start)
            distributions = plant.first_of[states] + plant.decides[states] * percepts
            taken = np.searchsorted(plant.cumulative, distributions + random.random(len(live)) * (1 - 1e-9), "right")
            if decide and plant.actions[taken[0]] and rows[0] >= 0:
                action = decide(plant.situation(plant.states[states[0]], 0).state, int(rows[0]))
                wrong += not self._obey(action, distributions[0], taken, random)
            for number, goal in enumerate(goals):
                if goal.rewards is not None:
                    values[number, live] += goal.rewards[taken] * is_open[number, live]
            targets, kinds = plant.targets[taken], plant.looks[taken]
            if targets.min() < 0:
                raise InputError(f"{plant.program.source.name}: an action of the bundle takes a variable out of range")
            looking = np.flatnonzero(kinds != _NO_LOOK)

            def is_kept(which: Array, groups: Array, episodes: Array = live[looking]) -> Array:
                if kept_groups is None:
                    return np.ones(len(which), dtype=bool)
                return np.asarray(kept_groups[episodes[which] % len(kept_groups), groups])

            if len(looking):
                last = np.where(kinds[looking] == _SAME_OBJECT, rows[looking], -1)
                labels = plant.classes[targets[looking]]
                rows[looking], past = self._camera.look(states[looking], labels, last, random, is_kept)
                looks, past_the_end = looks + len(looking), past_the_end + past
            states, steps = targets, steps + len(live)
        values[is_open] = np.nan
        return Episodes(values, steps, looks, past_the_end, wrong)

    def _obey(self, action: str, distribution: int, taken: Array, random: np.random.Generator) -> bool:
        """Make `taken[0]` a transition of this action. False if the table does not allow it."""
        plant = self._plant
        first, end = np.searchsorted(plant.cumulative, [distribution, distribution + 1], "right")
        chances = np.diff(plant.cumulative[first:end], prepend=distribution) * (plant.actions[first:end] == action)
        if chances.any():
            taken[0] = first + random.choice(len(chances), p=chances / chances.sum())
        return bool(chances.any())
