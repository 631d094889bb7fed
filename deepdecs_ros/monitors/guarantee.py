"""The base of the guarantee monitors: joining labels with decisions, the monitored limits, and formatting.

A draw is one decision sampled from the policy. Labels are joined with draws by stamp, in either order.
`runner.monitor_of` chooses the monitor for a bundle, and docs/monitor.md explains the method.
"""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.bundle.promises import Limit, Promise
from deepdecs_ros.control.policy import Policy
from deepdecs_ros.control.records import Basis, Decision
from deepdecs_ros.errors import InputError, suggest
from deepdecs_ros.mobile.labels import Label
from deepdecs_ros.monitors.betting import Estimate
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


_MAX_DECIMALS = 10


@dataclass(frozen=True)
class Reading:
    """`seen` is NaN until there is evidence. `low` to `high` holds at the bundle's confidence, at all times at once."""

    predicted: float
    seen: float
    low: float
    high: float
    percent: bool

    def describe(self, extent: str) -> str:
        """With as many decimals as the interval warrants. Its ends are rounded outwards."""
        scale, unit = (100, " %") if self.percent else (1, "")
        predicted, seen, low, high = (scale * value for value in (self.predicted, self.seen, self.low, self.high))
        if math.isnan(seen):
            return f"predicted {predicted:.4g}{unit}, nothing seen yet"
        # A prediction must not be rounded to nothing, nor a probability to certainty.
        sizes = [size for size in (high - low, predicted, abs(100 - predicted) * self.percent) if 0 < size < math.inf]
        decimals = min(max(1 - math.floor(math.log10(min(sizes, default=1))), 0), _MAX_DECIMALS)
        steps = 10**decimals
        low = math.floor(low * steps + 1e-6) / steps
        high = math.ceil(high * steps - 1e-6) / steps if math.isfinite(high) else high
        shown = [f"{value:.{decimals}f}" for value in (predicted, seen, low, high)]
        return f"predicted {shown[0]}{unit}, seen {shown[1]}{unit} [{shown[2]}, {shown[3]}] {extent}"


def describe_break(name: str, limits: Sequence[Limit], *, percent: bool) -> str:
    """Such as "contact has lately been above 0.4 % (its predicted interval)"."""
    scale, unit = (100, " %") if percent else (1, "")
    parts = [f"{'above' if one.upper else 'below'} {scale * one.value:.6g}{unit} ({one.origin})" for one in limits]
    return f"{name} has lately been {' and '.join(parts)}"


class MonitoredPromises(NamedTuple):
    """Both are keyed by the objective's name or the constraint's text."""

    promises: dict[str, Promise]  # that can be monitored, each with its predicted interval among its limits
    unmonitored: dict[str, str]  # why each of the others cannot be

    @classmethod
    def of(cls, bundle: Bundle, monitored: Mapping[str, Promise], why_not: Callable[[str], str]) -> "MonitoredPromises":
        others = [name for name in dict.fromkeys([*bundle.predictions, *bundle.promises]) if name not in monitored]
        promises = {name: _with_prediction(bundle, name, promise) for name, promise in monitored.items()}
        return cls(promises, {name: why_not(name) for name in others})


def _with_prediction(bundle: Bundle, name: str, promise: Promise) -> Promise:
    """An objective is promised to be no worse than its interval. Being better breaks nothing."""
    limits, prediction = list(promise.limits), bundle.predictions.get(name)
    if prediction and promise.maximise is not None:
        worse_end = prediction.low if promise.maximise else prediction.high
        limits.append(Limit("its predicted interval", worse_end, not promise.maximise))
    return dataclasses.replace(
        promise,
        predicted=prediction.value if prediction else promise.predicted,
        limits=tuple(limit for limit in limits if math.isfinite(limit.value)),
    )


FALSE_ALARMS = 0.01
BLOCK_SECONDS = 15.0
#: The early warning adds this share of `false_alarms`.
EARLY_SHARE = 0.1


class MonitorOptions(NamedTuple):
    #: The chance that it ever raises an alarm while all the promises hold.
    false_alarms: float = FALSE_ALARMS
    #: Among people, legs with this much driving between them are taken to be independent.
    block_seconds: float = BLOCK_SECONDS
    #: Elsewhere, draws that are at least this far apart are. 0 is 1, or the mean size of the test set's groups.
    spacing: int = 0


class SequentialEstimator(Protocol):
    """A confidence sequence for one query, and the limits that it currently violates."""

    @property
    def broken(self) -> list[Limit]: ...

    @property
    def ever_broken(self) -> bool: ...

    def estimate(self) -> Estimate: ...

    def pack(self) -> dict[str, Any]: ...

    def restore(self, stored: Mapping[str, Any]) -> None: ...


class GuaranteeMonitor(ABC):
    """Joins labels with draws and reports its estimators' results. Subclasses create and update the estimators."""

    #: What `size` counts.
    EVIDENCE: ClassVar[str]
    #: What the units of evidence depend on. A tally cannot be continued with other values.
    units: Mapping[str, float]
    estimators: Mapping[str, SequentialEstimator]

    def __init__(self, bundle: Bundle, options: MonitorOptions, spacing: int = 1) -> None:
        self.bundle = bundle
        self.counts = np.zeros_like(bundle.counts)  # of the labelled draws
        self.labels = 0  # that were received, of use or not
        self.promises, self._unmonitored = self.monitored_promises(bundle)
        #: For each estimator: the confidence of its interval, and its share of the false alarms.
        self.risks = {
            "confidence": bundle.confidence,
            "false_alarms": options.false_alarms / max(len(self.promises), 1),
        }
        self._join = DrawJoin(bundle.policy, spacing)

    @classmethod
    @abstractmethod
    def monitored_promises(cls, bundle: Bundle) -> MonitoredPromises: ...

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of legs or labelled decisions so far."""

    def on_decision(self, decision: Decision) -> None:
        """Raises InputError for a decision that is not of this bundle."""
        if decision.bundle != self.bundle.id:
            raise InputError(
                f"different bundles: the controller loaded {decision.bundle}, the monitor {self.bundle.id}"
            )
        if decision.basis and (joined := self._join.add_draw(decision.basis)):
            self.count(joined)

    def on_label(self, label: Label) -> None:
        """Raises InputError for a class that the bundle does not have."""
        self.labels += 1
        if label.true_class is not None and (joined := self._join.add_label(label.stamp, label.true_class)):
            self.count(joined)

    def count(self, joined: Joined) -> None:
        """Called for each draw that gets a label."""
        self.counts[joined.cell] += 1

    @property
    def draws(self) -> int:
        """How many decisions were drawn from the table, labelled or not."""
        return self._join.draws

    @property
    def alarm(self) -> str:
        """The promises that are broken now, or "" if there is none."""
        breaks = [
            describe_break(name, estimator.broken, percent=self.in_percent(name))
            for name, estimator in self.estimators.items()
            if estimator.broken
        ]
        return "broken promise: " + "; ".join(breaks) if breaks else ""

    @property
    def ever_alarmed(self) -> bool:
        return any(estimator.ever_broken for estimator in self.estimators.values())

    @property
    @abstractmethod
    def early_warning(self) -> str:
        """That the model does not fit, whether or not a promise is broken yet; or ""."""

    @property
    def violated_assumption(self) -> str:
        """Why the labels cannot bound anything, or ""."""
        return ""

    def readings(self) -> dict[str, Reading]:
        """By the name of the objective, or the text of the constraint. None if an assumption fails."""
        found = {}
        for name, estimator in () if self.violated_assumption else self.estimators.items():
            promise = self.promises[name]
            seen, low, high = np.clip(estimator.estimate(), 0, 1 if promise.probability else math.inf).tolist()
            found[name] = Reading(promise.predicted, seen, low, high, percent=self.in_percent(name))
        return found

    def describe(self) -> list[str]:
        """Lines such as "contact: predicted 0.2 %, seen 0.3 % [0.1, 0.6] over 4,100 legs"."""
        lines = [f"no bound, because {self.violated_assumption}"] if self.violated_assumption else []
        lines += [self.early_warning] if self.early_warning else []
        for name, reading in self.readings().items():
            lines.append(f"{name}: {reading.describe(f'over {self.size:,} {self.EVIDENCE}{self.caveat(name)}')}")
        for reason in dict.fromkeys(self._unmonitored.values()):
            names = [name for name, own in self._unmonitored.items() if own == reason]
            lines.append(f"{', '.join(names)}: not monitored, because {reason}")
        ended = ["an earlier warning has ended"] if self.ever_alarmed and not self.alarm else []
        return [*lines, *self.side_notes(), *ended]

    def in_percent(self, name: str) -> bool:
        return self.promises[name].probability

    def caveat(self, name: str) -> str:
        """Text to append to that query's reading."""
        return ""

    def side_notes(self) -> list[str]:
        """Diagnostic lines that help to find the cause of a warning."""
        return []

    def pack(self) -> dict[str, Any]:
        estimators = {name: estimator.pack() for name, estimator in self.estimators.items()}
        return {"counts": self.counts.tolist(), "labels": self.labels, "join": self._join.pack(), "gauges": estimators}

    def restore(self, stored: Mapping[str, Any]) -> None:
        """Resume from the output of `pack`, for the same bundle and `units`."""
        self.counts[:], self.labels = stored["counts"], stored["labels"]
        self._join.restore(stored["join"])
        for name, estimator in self.estimators.items():
            estimator.restore(stored["gauges"][name])
