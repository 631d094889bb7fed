"""The controller's table: (ẑ, k̂, v, c) → a distribution over actions."""

import bisect
import dataclasses
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from deepdecs_ros.errors import BundleError

_MAX_COLUMNS = 12


@dataclass(frozen=True)
class Action:
    """Values of the control variables c, and the seconds until the model's controller decides again."""

    name: str
    control: dict[str, int]
    hold: float
    share: float = 1.0  # of the planner's command that the gate passes; a policy makes it 0 for its safe action


@dataclass(frozen=True)
class Grading:
    """A verifier as the controller sees it: a word for each grade, from least trust to most."""

    name: str
    words: list[str]
    caveat: str = ""

    def describe(self, grade: int) -> str:
        return self.words[grade] + (f" ({self.caveat})" if self.caveat else "")


@dataclass(frozen=True)
class Bins:
    """Turns the entry `source` of the state into a variable of the model. An edge belongs to the bin above it."""

    source: str
    edges: list[float]
    values: list[int]  # one for each bin

    def __post_init__(self) -> None:
        is_ordered = self.edges and self.edges == sorted(set(self.edges)) and all(map(math.isfinite, self.edges))
        if not (is_ordered and len(self.values) == len(self.edges) + 1):
            raise BundleError(f"the bins of {self.source} need rising edges, and a value for each bin")

    def example(self, value: int) -> float:
        """A reading in the first bin with this value."""
        place = self.values.index(value)
        return self.edges[place - 1] if place else math.nextafter(self.edges[0], -math.inf)


class Situation(NamedTuple):
    """All that the controller reads. Classes and grades count from 0."""

    state: tuple[int, ...]
    previous: tuple[int, ...]
    predicted: int
    grades: tuple[int, ...]


@dataclass(frozen=True)
class Policy:
    """`table[situation][name]` is the probability of the action of that name."""

    classes: list[str]
    verifiers: list[Grading]
    state_names: list[str]
    initial_memory: dict[str, int]  # the control variables that the table reads back
    actions: dict[str, Action]
    safe_action: str
    clear_action: str | None  # taken when there is nothing to classify
    table: dict[Situation, dict[str, float]]
    #: Rows that the model never visits with this controller. A fault can lead to them, so they hold the safe action.
    unvisited: frozenset[Situation] = frozenset()
    bins: dict[str, Bins] = dataclasses.field(default_factory=dict)  # by the name of a state variable

    def __post_init__(self) -> None:
        if not {self.safe_action, self.clear_action or self.safe_action} <= set(self.actions):
            raise BundleError("the safe or the clear action is not among the actions")
        if not all(0 <= action.hold < math.inf for action in self.actions.values()):
            raise BundleError("an action holds for no possible time")
        if not all(0 <= action.share <= 1 for action in self.actions.values()):
            raise BundleError("an action's share of the command is not between 0 and 1")
        safe = dataclasses.replace(self.actions[self.safe_action], share=0.0)
        object.__setattr__(self, "actions", {**self.actions, self.safe_action: safe})
        words = [word for verifier in self.verifiers for word in (verifier.name, verifier.caveat, *verifier.words)]
        if not all(isinstance(name, str) for name in (*self.classes, *self.state_names, *words)):
            raise BundleError("a class, a state or a verifier has a name that is no text")
        for situation, choices in self.table.items():
            is_distribution = abs(math.fsum(choices.values()) - 1) < 1e-6 and min(choices.values()) > 0
            if not (self._is_possible(situation) and is_distribution and set(choices) <= set(self.actions)):
                raise BundleError(f"the table's row {tuple(situation)} does not fit the classes, verifiers and actions")

    def _is_possible(self, situation: Situation) -> bool:
        return (
            (len(situation.state), len(situation.previous)) == (len(self.state_names), len(self.initial_memory))
            and _is_index(situation.predicted, len(self.classes))
            and len(situation.grades) == len(self.verifiers)
            and all(map(_is_index, situation.grades, self.grades))
        )

    @property
    def grades(self) -> tuple[int, ...]:
        """How many grades each verifier has."""
        return tuple(len(verifier.words) for verifier in self.verifiers)

    @property
    def caveats(self) -> list[str]:
        """What a reader of the predictions must know about the verifiers, such as that a bound is unproven."""
        return [f"verifier '{verifier.name}': {verifier.caveat}" for verifier in self.verifiers if verifier.caveat]

    def observe(self, readings: Mapping[str, float]) -> tuple[int, ...]:
        """ẑ from the entries of a state message. Raises ValueError, which says what is wrong with them."""
        state = []
        for name in self.state_names:
            bins = self.bins.get(name)
            reading = float(readings.get(bins.source if bins else name, math.nan))
            if bins and not math.isfinite(reading):
                raise ValueError(f"it needs a finite number for {bins.source}")
            if not (bins or reading.is_integer()):
                raise ValueError(f"it needs a whole number for {name}")
            state.append(bins.values[bisect.bisect_right(bins.edges, reading)] if bins else int(reading))
        return tuple(state)

    def safe_in(self, unvisited: Collection[Situation]) -> "Policy":
        """With the safe action in these rows, which are marked as unvisited."""
        rows = {situation: {self.safe_action: 1.0} for situation in unvisited}
        return dataclasses.replace(self, table=self.table | rows, unvisited=self.unvisited | frozenset(unvisited))

    def draw(self, situation: Situation, random: np.random.Generator) -> Action:
        """Raises KeyError where the table has no row."""
        left = random.random()
        for name, probability in self.table[situation].items():  # noqa: B007
            left -= probability
            if left < 0:
                break
        return self.actions[name]

    def describe_situation(self, situation: Situation) -> str:
        """Such as "z=1, after wait=0, collision predicted, not robust"."""
        return ", ".join(
            [
                *(f"{name}={value}" for name, value in zip(self.state_names, situation.state, strict=True)),
                *(f"after {name}={value}" for name, value in zip(self.initial_memory, situation.previous, strict=True)),
                f"{self.classes[situation.predicted]} predicted",
                *(verifier.describe(grade) for verifier, grade in zip(self.verifiers, situation.grades, strict=True)),
            ]
        )

    def describe(self) -> list[str]:
        """A line for each row, such as "collision predicted, not robust: wait, 90 %; go, 10 %"."""
        return [
            f"{self.describe_situation(key)}: {self.describe_choices(row)}" + " (unvisited)" * (key in self.unvisited)
            for key, row in sorted(self.table.items())
        ]

    def grid(self) -> list[str]:
        """A row for each (k̂, v) and a column for each state, or a line for each entry if that is too wide."""
        columns = sorted({situation[:2] for situation in self.table})
        if not 1 < len(columns) <= _MAX_COLUMNS:
            return self.describe()
        names = [*self.state_names, *(f"last {name}" for name in self.initial_memory)]
        rows = [[", ".join(names), *(", ".join(str(int(one)) for one in (*z, *c)) for z, c in columns)]]
        for seen in sorted({situation[2:] for situation in self.table}):
            situations = [Situation(*column, *seen) for column in columns]
            words = (verifier.words[grade] for verifier, grade in zip(self.verifiers, seen[1], strict=True))
            cells = (
                self.describe_choices(self.table.get(one, {})) + "*" * (one in self.unvisited) for one in situations
            )
            rows.append([", ".join([f"{self.classes[seen[0]]} predicted", *words]), *(cell or "-" for cell in cells)])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return lines + ["* unvisited by the model, so the safe action"] * bool(self.unvisited) + self.caveats

    @staticmethod
    def describe_choices(choices: Mapping[str, float]) -> str:
        """Such as "wait, 90 %; go, 10 %", or just "wait" if that is certain."""
        return "; ".join(name if len(choices) == 1 else f"{name}, {100 * p:.6g} %" for name, p in choices.items())

    def pack(self) -> dict[str, Any]:
        """As plain JSON values, with the table as a list of rows."""
        description = dataclasses.asdict(dataclasses.replace(self, table={}, unvisited=frozenset()))
        del description["unvisited"]
        if not self.bins:
            del description["bins"]
        for name, entry in description["actions"].items():
            if name == self.safe_action or entry["share"] == 1:
                del entry["share"]  # it goes without saying, and a bundle from before shares keeps its id
        rows = [
            {**situation._asdict(), "choices": choices, **({"unvisited": True} if situation in self.unvisited else {})}
            for situation, choices in sorted(self.table.items())
        ]
        return {**description, "table": rows}

    @classmethod
    def unpack(cls, description: Mapping[str, Any]) -> "Policy":
        table, unvisited = {}, set()
        for row in description["table"]:
            situation = Situation(tuple(row["state"]), tuple(row["previous"]), row["predicted"], tuple(row["grades"]))
            table[situation] = row["choices"]
            if row.get("unvisited"):
                unvisited.add(situation)
        actions = {name: Action(**entry) for name, entry in description["actions"].items()}
        verifiers = [Grading(**entry) for entry in description["verifiers"]]
        bins = {name: Bins(**entry) for name, entry in description.get("bins", {}).items()}
        return cls(
            **{**description, "table": table, "actions": actions, "verifiers": verifiers, "bins": bins},
            unvisited=frozenset(unvisited),
        )


def _is_index(number: int, count: int) -> bool:
    return isinstance(number, int | np.integer) and 0 <= number < count
