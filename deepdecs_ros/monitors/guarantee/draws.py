"""Joining labels with the draws that they are about, by stamp alone. Either may come first."""

from collections import OrderedDict
from collections.abc import Mapping
from typing import Any, NamedTuple

from deepdecs_ros.control.policy import Policy
from deepdecs_ros.control.records import Basis
from deepdecs_ros.errors import InputError, suggest
from deepdecs_ros.perception.outcomes import outcome_number

#: A label may come this many draws late.
MAX_WAITING_DRAWS = 10_000
_MAX_EARLY_LABELS = 1000


class Joined(NamedTuple):
    """A labelled draw that counts."""

    cell: tuple[int, int, int]  # (outcome, true class, predicted class)
    unlabelled_before: tuple[int, int] | None  # (outcome, predicted class) of the draw before, if that has no label


class _Waiting(NamedTuple):
    position: int
    outcome: int
    predicted: int
    stamp_before: int


class DrawJoin:
    """Each draw counts at most once, and not at all if one that is fewer than `spacing` draws away has counted."""

    def __init__(self, policy: Policy, spacing: int) -> None:
        self._policy, self._spacing = policy, spacing
        self.draws = 0
        self._last = (0, 0)  # the number and stamp of the newest draw
        self._waiting: OrderedDict[int, _Waiting] = OrderedDict()  # by stamp
        self._early: OrderedDict[int, int] = OrderedDict()  # stamp → true class
        #: The positions of the draws that have counted, by the number of their run of `spacing` positions.
        self._counted: dict[int, int] = {}

    def add_draw(self, basis: Basis) -> Joined | None:
        """The draw, if its label is already here and it counts. A held decision may be repeated."""
        if (basis.number, basis.stamp) == self._last:
            return None
        outcome, predicted = self._perceived(basis)
        if basis.stamp < self._last[1]:
            self._early.clear()  # time has jumped back, so their stamps may come again for other observations
            self._waiting.clear()
        self._waiting[basis.stamp] = _Waiting(self.draws, outcome, predicted, self._last[1])
        self._last = (basis.number, basis.stamp)
        self.draws += 1
        if self.draws - self._oldest_waiting() > MAX_WAITING_DRAWS:
            self._waiting.popitem(last=False)
        self._counted.pop((self.draws - MAX_WAITING_DRAWS) // self._spacing - 2, None)
        true_class = self._early.pop(basis.stamp, None)
        return None if true_class is None else self._join(basis.stamp, true_class)

    def add_label(self, stamp: int, true_class: int | str) -> Joined | None:
        """The draw with this stamp, if there is one and it counts."""
        number = self._class_number(true_class)
        if stamp in self._waiting:
            return self._join(stamp, number)
        self._early[stamp] = number
        if len(self._early) > _MAX_EARLY_LABELS:
            self._early.popitem(last=False)
        return None

    def _oldest_waiting(self) -> int:
        return next(iter(self._waiting.values())).position

    def _join(self, stamp: int, true_class: int) -> Joined | None:
        position, outcome, predicted, stamp_before = self._waiting.pop(stamp)
        run = position // self._spacing
        neighbours = (self._counted[near] for near in (run - 1, run, run + 1) if near in self._counted)
        if any(abs(position - other) < self._spacing for other in neighbours):
            return None
        self._counted[run] = position
        before = self._waiting.get(stamp_before)
        return Joined((outcome, true_class, predicted), before and (before.outcome, before.predicted))

    def _perceived(self, basis: Basis) -> tuple[int, int]:
        """The draw's outcome and predicted class."""
        policy = self._policy
        grades = [basis.grades.get(verifier.name) for verifier in policy.verifiers]
        known = all(grade in range(count) for grade, count in zip(grades, policy.grades, strict=True))
        if not known or basis.predicted not in policy.classes:
            raise InputError("a decision rests on a class or a grade that this bundle does not have")
        return int(outcome_number(grades, policy.grades)), policy.classes.index(basis.predicted)

    def _class_number(self, true_class: int | str) -> int:
        classes = self._policy.classes
        # A name wins, where classes are named by numbers.
        if str(true_class) in classes:
            return classes.index(str(true_class))
        if isinstance(true_class, int) and 0 <= true_class < len(classes) and not any(map(str.isdigit, classes)):
            return true_class
        shown = str(true_class)[:40]
        raise InputError(f"the label '{shown}' is no class of this bundle{suggest(shown, classes)}")

    def pack(self) -> dict[str, Any]:
        waiting = [[stamp, *draw] for stamp, draw in self._waiting.items()]
        return {"draws": self.draws, "last": self._last, "waiting": waiting, "counted": list(self._counted.values())}

    def restore(self, stored: Mapping[str, Any]) -> None:
        self.draws, self._last = stored["draws"], tuple(stored["last"])
        self._waiting = OrderedDict((stamp, _Waiting(*draw)) for stamp, *draw in stored["waiting"])
        self._counted = {position // self._spacing: position for position in stored["counted"]}
