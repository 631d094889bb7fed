"""The guarantee monitor: from decisions and labels to a bound on each of the bundle's objectives and constraints.

What serves as evidence depends on the bundle's world, so make one with `selection.monitor_of`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.bundle.promises import Limit
from deepdecs_ros.control.records import Decision
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.live_labels import Label
from deepdecs_ros.monitors.betting import SeenSoFar
from deepdecs_ros.monitors.guarantee.draws import DrawJoin, Joined
from deepdecs_ros.monitors.guarantee.sentences import Reading, describe_break
from deepdecs_ros.monitors.guarantee.watchlist import Watchlist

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


class Gauge(Protocol):
    """The interval of one promise's value, and which of its limits are broken."""

    @property
    def broken(self) -> list[Limit]: ...

    @property
    def ever_broken(self) -> bool: ...

    def estimate(self) -> SeenSoFar: ...

    def pack(self) -> dict[str, Any]: ...

    def restore(self, stored: Mapping[str, Any]) -> None: ...


class GuaranteeMonitor(ABC):
    """It joins labels with draws, and words what its gauges find. A kind of monitor makes the gauges and feeds them."""

    #: What `size` counts.
    EVIDENCE: ClassVar[str]
    #: What the units of evidence depend on. A tally cannot be continued with other values.
    units: Mapping[str, float]
    gauges: Mapping[str, Gauge]

    def __init__(self, bundle: Bundle, options: MonitorOptions, spacing: int = 1) -> None:
        self.bundle = bundle
        self.counts = np.zeros_like(bundle.counts)  # of the labelled draws
        self.labels = 0  # that were received, of use or not
        self.promises, self._unwatched = self.watchlist(bundle)
        #: For each gauge: the confidence of its interval, and its share of the false alarms.
        self.risks = {
            "confidence": bundle.confidence,
            "false_alarms": options.false_alarms / max(len(self.promises), 1),
        }
        self._join = DrawJoin(bundle.policy, spacing)

    @classmethod
    @abstractmethod
    def watchlist(cls, bundle: Bundle) -> Watchlist: ...

    @property
    @abstractmethod
    def size(self) -> int:
        """How much evidence the readings rest on."""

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
        """A draw has met its label."""
        self.counts[joined.cell] += 1

    @property
    def draws(self) -> int:
        """How many decisions were drawn from the table, labelled or not."""
        return self._join.draws

    @property
    def alarm(self) -> str:
        """The promises that are broken now, or "" if there is none."""
        breaks = [
            describe_break(name, gauge.broken, percent=self.in_percent(name))
            for name, gauge in self.gauges.items()
            if gauge.broken
        ]
        return "broken promise: " + "; ".join(breaks) if breaks else ""

    @property
    def ever_alarmed(self) -> bool:
        return any(gauge.ever_broken for gauge in self.gauges.values())

    @property
    @abstractmethod
    def early_warning(self) -> str:
        """That the model does not fit, whether or not a promise is broken yet; or ""."""

    @property
    def doubt(self) -> str:
        """Why the labels cannot bound anything, or ""."""
        return ""

    def readings(self) -> dict[str, Reading]:
        """By the name of the objective, or the text of the constraint. There are none while there is a doubt."""
        found = {}
        for name, gauge in () if self.doubt else self.gauges.items():
            promise = self.promises[name]
            seen, low, high = np.clip(gauge.estimate(), 0, 1 if promise.probability else math.inf).tolist()
            found[name] = Reading(promise.predicted, seen, low, high, percent=self.in_percent(name))
        return found

    def describe(self) -> list[str]:
        """Lines such as "contact: predicted 0.2 %, seen 0.3 % [0.1, 0.6] over 4,100 legs"."""
        lines = [f"no bound, because {self.doubt}"] if self.doubt else []
        lines += [self.early_warning] if self.early_warning else []
        for name, reading in self.readings().items():
            lines.append(f"{name}: {reading.describe(f'over {self.size:,} {self.EVIDENCE}{self.caveat(name)}')}")
        for reason in dict.fromkeys(self._unwatched.values()):
            names = [name for name, own in self._unwatched.items() if own == reason]
            lines.append(f"{', '.join(names)}: not monitored, because {reason}")
        ended = ["an earlier warning has ended"] if self.ever_alarmed and not self.alarm else []
        return [*lines, *self.side_notes(), *ended]

    def in_percent(self, name: str) -> bool:
        return self.promises[name].probability

    def caveat(self, name: str) -> str:
        """What follows that promise's reading."""
        return ""

    def side_notes(self) -> list[str]:
        """What helps to find the cause of a warning."""
        return []

    def pack(self) -> dict[str, Any]:
        gauges = {name: gauge.pack() for name, gauge in self.gauges.items()}
        return {"counts": self.counts.tolist(), "labels": self.labels, "join": self._join.pack(), "gauges": gauges}

    def restore(self, stored: Mapping[str, Any]) -> None:
        """Go on from what `pack` gave, for the same bundle and `units`."""
        self.counts[:], self.labels = stored["counts"], stored["labels"]
        self._join.restore(stored["join"])
        for name, gauge in self.gauges.items():
            gauge.restore(stored["gauges"][name])
