"""What augmenting starts from, and the names that it adds to a model: k̂, v and the measured probabilities."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from deepdecs.model.language.expressions import Expression, fold
from deepdecs.model.language.program import Program
from deepdecs.model.language.source import tokenise
from deepdecs.model.method.context import Context, Draw, equals
from deepdecs.model.method.roles import Roles
from deepdecs_ros.arrays import Array
from deepdecs_ros.perception.outcomes import outcome_values


@dataclass(frozen=True)
class Perception:
    """How the network and the verifiers behave."""

    counts: Array  # (outcomes, true class, predicted class)
    grades: tuple[int, ...]
    notes: Sequence[str] = ()  # a comment for each verifier
    #: Constants whose value depends on the last look, each as (outcomes, predicted class) or shaped like the counts.
    by_outcome: Mapping[str, Array] = field(default_factory=dict)
    #: Control values for a (k̂, v) that the test set never gave. Without them, its parameters stay in charge.
    unseen_control: Mapping[str, int] | None = None
    context: Context = field(default_factory=Context)
    #: With any, the monitor gets a command for each. Without, it draws from the counts in every context.
    draws: Sequence[Draw] = ()


class Vocabulary:
    """No new name clashes with one of the model's. With `symbolic`, the measured numbers get names and no values."""

    def __init__(self, program: Program, roles: Roles, perception: Perception, *, symbolic: bool) -> None:
        self.program, self.roles, self.perception, self.symbolic = program, roles, perception, symbolic
        self._taken = {token.text for token in tokenise(program.source.text)}
        self.k, self.classes = roles.class_variable, roles.class_values
        self.outcomes = range(math.prod(perception.grades))
        self.predicted = self.fresh(f"{self.k}_hat")
        self.grades = [self.fresh(f"v{number}") for number in range(1, len(perception.grades) + 1)]
        #: (outcomes, true class, predicted class): the constants p(k̂, v | k).
        self.cells = self._names_like(perception.counts, "p")
        self.by_outcome = {name: self._names_like(values, name) for name, values in perception.by_outcome.items()}

    def fresh(self, name: str) -> str:
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name

    def grade_values(self, outcome: int) -> list[tuple[str, Expression]]:
        """Each verifier's variable, with its value in this outcome. One with two grades is a truth."""
        counts = self.perception.grades
        return [
            (name, bool(value) if count == 2 else value)
            for name, value, count in zip(self.grades, outcome_values(outcome, counts), counts, strict=True)
        ]

    def outcome_tests(self, outcome: int) -> list[Expression]:
        return [equals(name, value) for name, value in self.grade_values(outcome)]

    def perceived_test(self, outcome: int, seen: int) -> Expression:
        """That the last look gave this outcome and predicted this class, counted from 0."""
        return fold("&", equals(self.predicted, self.classes[seen]), *self.outcome_tests(outcome))

    def perceiving(self, outcome: int, seen: int) -> tuple[tuple[str, Expression], ...]:
        """The assignments to k̂ and v that make `perceived_test` true."""
        return ((self.predicted, self.classes[seen]), *self.grade_values(outcome))

    def _names_like(self, values: Array, stem: str) -> Array:
        """A new constant for each entry of (outcomes, true class, predicted class) or (outcomes, predicted class)."""
        found = np.empty(values.shape, dtype=object)
        for place in np.ndindex(values.shape):
            outcome, *true, seen = place
            of_class = f"_{true[0] + 1}" if true else ""
            of_outcome = f"_v{outcome}" if self.perception.grades or not true else ""
            found[place] = self.fresh(f"{stem}{of_class}_as_{seen + 1}{of_outcome}")
        return found
