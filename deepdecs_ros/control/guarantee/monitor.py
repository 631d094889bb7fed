"""The guarantee monitor: from decisions and labels to a bound on each of the bundle's objectives and constraints."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.control.bundle import Bundle
from deepdecs_ros.control.guarantee.betting import RatioGauge
from deepdecs_ros.control.guarantee.chains import ChainGauge
from deepdecs_ros.control.guarantee.draws import Cell, DrawJoin
from deepdecs_ros.control.guarantee.legs import CONTACT, EXTRA_TIME, Blocks, Command
from deepdecs_ros.control.guarantee.promises import Limit, OpenChain, Promise, Ratio
from deepdecs_ros.control.guarantee.wording import Reading, describe_break
from deepdecs_ros.control.records import Decision
from deepdecs_ros.errors import InputError
from deepdecs_ros.scene.hindsight import Label, Stretch

FALSE_ALARMS = 0.01
BLOCK_SECONDS = 30.0
#: Neighbouring blocks share people, so odd and even blocks are bet on apart.
_BLOCK_LANES = 2
_NO_TERMS = (
    "the bundle does not say what each draw adds to it, and a robot has no model checker to work that out; "
    "run `deepdecs select` on its study again"
)


class GuaranteeMonitor:
    """`false_alarms` is the chance that it ever raises an alarm while all the promises hold.

    Among people, looks that are more than `block_seconds` apart are taken to be independent. Elsewhere, draws that are
    at least `spacing` apart are; with 0, that is 1, or the mean size of the test set's groups if it had any.
    """

    def __init__(
        self,
        bundle: Bundle,
        *,
        false_alarms: float = FALSE_ALARMS,
        block_seconds: float = BLOCK_SECONDS,
        spacing: int = 0,
    ) -> None:
        self.bundle, world = bundle, bundle.world
        spacing = 1 if world else spacing or _group_size(bundle)
        #: What the units of evidence depend on. A tally cannot be continued with other values.
        self.units = {"block_seconds": block_seconds} if world else {"spacing": spacing}
        self.counts = np.zeros_like(bundle.counts)  # of the labelled draws
        self.labels = 0  # that were received, of use or not
        self._join = DrawJoin(bundle.policy, spacing)
        self._site = (Command(world), Blocks(world, block_seconds)) if world else None
        self._promises, self._unwatched = _promises_of(bundle)
        share = false_alarms / max(len(self._promises), 1)
        self._gauges = {name: self._gauge(name, promise, share) for name, promise in self._promises.items()}

    def _gauge(self, name: str, promise: Promise, false_alarms: float) -> RatioGauge | ChainGauge:
        bundle, terms = self.bundle, promise.terms
        limits = _limits_of(bundle, name, promise)
        risks: dict[str, Any] = {"confidence": bundle.confidence, "false_alarms": false_alarms}
        if self._site:
            _, blocks = self._site
            return RatioGauge(blocks.extremes(_quantities(bundle)[name]), limits, lanes=_BLOCK_LANES, **risks)
        if isinstance(terms, OpenChain):
            return ChainGauge(terms, bundle.counts, limits, **risks)
        assert terms, "a promise with no terms is not watched"
        return RatioGauge(_units(terms, np.arange(bundle.counts.size)), limits, **risks)

    @property
    def draws(self) -> int:
        return self._join.draws

    def on_decision(self, decision: Decision) -> None:
        """Raises InputError for a decision that is not of this bundle."""
        if decision.bundle != self.bundle.id:
            raise InputError(
                f"different bundles: the controller loaded {decision.bundle}, the monitor {self.bundle.id}"
            )
        if self._site:
            self._site[0].add(decision)
        if decision.basis:
            self._count(self._join.add_draw(decision.basis))

    def on_label(self, label: Label) -> None:
        """Raises InputError for a class that the bundle does not have."""
        self.labels += 1
        if label.true_class is not None:
            self._count(self._join.add_label(label.stamp, label.true_class))
        if self._site and label.stretch:
            stretch = self._site[0].counted_part(label.stamp, label.stretch)
            if stretch:
                self.add_stretch(stretch)

    def _count(self, cell: Cell | None) -> None:
        if cell:
            self.add_draws(np.array([np.ravel_multi_index(cell, self.counts.shape)]))

    def add_draws(self, cells: Array) -> None:
        """Count labelled draws, given by their positions (draws,) in the flattened confusion counts."""
        np.add.at(self.counts.reshape(-1), cells, 1)
        for name, gauge in self._gauges.items():
            terms = self._promises[name].terms
            if terms is not None:
                gauge.add(_units(terms, cells) if isinstance(terms, Ratio) else cells)

    def add_stretch(self, stretch: Stretch) -> None:
        """Count what the robot did among people, under this bundle's controller."""
        assert self._site, "only a bundle with a world has stretches"
        ended = self._site[1].add(stretch)
        for name, quantity in _quantities(self.bundle).items() if ended else ():
            self._gauges[name].add(ended[quantity])

    @property
    def alarm(self) -> str:
        """The promises that are broken now, or "" if there is none."""
        breaks = [
            describe_break(name, gauge.broken, percent=self._in_percent(name))
            for name, gauge in self._gauges.items()
            if gauge.broken
        ]
        return "broken promise: " + "; ".join(breaks) if breaks else ""

    @property
    def size(self) -> int:
        """How many legs, or else labelled draws, the readings rest on."""
        return math.floor(self._site[1].legs + 1e-6) if self._site else int(self.counts.sum())

    def readings(self) -> dict[str, Reading]:
        """By the name of the objective, or the text of the constraint."""
        found = {}
        for name, gauge in self._gauges.items():
            promise, prediction = self._promises[name], self.bundle.predictions.get(name)
            seen, low, high = np.clip(gauge.estimate(), 0, 1 if promise.probability else math.inf).tolist()
            predicted = prediction.value if prediction else promise.predicted
            found[name] = Reading(predicted, seen, low, high, percent=self._in_percent(name))
        return found

    def describe(self) -> list[str]:
        """Lines such as "contact: predicted 0.2 %, seen 0.3 % [0.1, 0.6] over 4,100 legs"."""
        extent = f"over {self.size:,} {'legs' if self._site else 'labelled decisions'}"
        lines = []
        for name, reading in self.readings().items():
            caveat = ", with the classes as modelled" if isinstance(self._gauges[name], ChainGauge) else ""
            lines.append(f"{name}: {reading.describe(extent + caveat)}")
        for reason in dict.fromkeys(self._unwatched.values()):
            names = [name for name, own in self._unwatched.items() if own == reason]
            lines.append(f"{', '.join(names)}: not monitored, because {reason}")
        return lines

    def _in_percent(self, name: str) -> bool:
        return self._promises[name].probability or self._site is not None

    def pack(self) -> dict[str, Any]:
        return {
            "counts": self.counts.tolist(),
            "labels": self.labels,
            "join": self._join.pack(),
            "blocks": self._site[1].pack() if self._site else None,
            "gauges": {name: gauge.pack() for name, gauge in self._gauges.items()},
        }

    def restore(self, stored: Mapping[str, Any]) -> None:
        """Go on from what `pack` gave, for the same bundle and `units`."""
        self.counts[:], self.labels = stored["counts"], stored["labels"]
        self._join.restore(stored["join"])
        if self._site:
            self._site[1].restore(stored["blocks"])
        for name, gauge in self._gauges.items():
            gauge.restore(stored["gauges"][name])


def why_unwatched(bundle: Bundle) -> str:
    """Why none of the bundle's promises can be monitored, or "" if some can."""
    watched, unwatched = _promises_of(bundle)
    if watched:
        return ""
    reasons = [f"{name} cannot be monitored, because {reason}" for name, reason in unwatched.items()]
    return reasons[0] if reasons else "the bundle makes no promise that could be monitored"


def _promises_of(bundle: Bundle) -> tuple[dict[str, Promise], dict[str, str]]:
    """Those that can be watched, and for each of the others why not."""
    names = dict.fromkeys([*bundle.predictions, *bundle.promises])
    if bundle.world:
        watched = {}
        for name, quantity in _quantities(bundle).items():
            limits = bundle.promises[name].limits if name in bundle.promises else ()
            watched[name] = Promise(bundle.predictions[name].value, quantity == CONTACT, False, limits)
        return watched, {name: "hindsight shows only contacts and extra time" for name in names if name not in watched}
    watched = {name: promise for name, promise in bundle.promises.items() if promise.terms is not None}
    reasons = {name: bundle.promises[name].why_no_terms if name in bundle.promises else _NO_TERMS for name in names}
    return watched, {name: reason for name, reason in reasons.items() if name not in watched}


def _quantities(bundle: Bundle) -> dict[str, str]:
    """What hindsight measures, by the name of its prediction."""
    return {name: quantity for quantity, name in bundle.simulated.items() if quantity in (CONTACT, EXTRA_TIME)}


def _limits_of(bundle: Bundle, name: str, promise: Promise) -> list[Limit]:
    """An objective is promised to be no worse than its interval. Being better breaks nothing."""
    limits, prediction = list(promise.limits), bundle.predictions.get(name)
    if prediction and promise.maximise is not None:
        worse_end = prediction.low if promise.maximise else prediction.high
        limits.append(Limit("its predicted interval", worse_end, not promise.maximise))
    return [limit for limit in limits if math.isfinite(limit.value)]


def _units(ratio: Ratio, cells: Array) -> Array:
    return np.column_stack([ratio.amounts.ravel()[cells], ratio.exposures.ravel()[cells]])


def _group_size(bundle: Bundle) -> int:
    groups = [prediction.groups for prediction in bundle.predictions.values() if prediction.groups]
    return math.ceil(bundle.counts.sum() / min(groups)) if groups else 1
