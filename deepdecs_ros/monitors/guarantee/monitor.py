"""The guarantee monitor: from decisions and labels to a bound on each of the bundle's objectives and constraints.

Among people the objectives themselves are seen in hindsight, and the evidence is blocks of legs. Elsewhere it is
labelled draws, which the bundle's terms turn into the model's values.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.bundle.promises import OpenChain, Promise, Ratio
from deepdecs_ros.control.records import Decision
from deepdecs_ros.errors import InputError
from deepdecs_ros.monitors.betting import RatioGauge
from deepdecs_ros.monitors.guarantee.chains import ChainGauge
from deepdecs_ros.monitors.guarantee.draws import DrawJoin, Joined
from deepdecs_ros.monitors.guarantee.fit import FitTest
from deepdecs_ros.monitors.guarantee.legs import Block, Blocks, Command
from deepdecs_ros.monitors.guarantee.premises import Premises
from deepdecs_ros.monitors.guarantee.watchlist import watchlist_of
from deepdecs_ros.monitors.guarantee.wording import Reading, describe_break
from deepdecs_ros.people.contacts import CLEAR, COLLISION_COURSE
from deepdecs_ros.people.hindsight import Label

FALSE_ALARMS = 0.01
BLOCK_SECONDS = 15.0
#: Neighbouring blocks share people, so odd and even blocks are bet on apart.
_BLOCK_LANES = 2
#: The early warning adds this share of `false_alarms`.
_EARLY_SHARE = 0.1


class GuaranteeMonitor:
    """`false_alarms` is the chance that it ever raises an alarm while all the promises hold.

    Among people, legs with `block_seconds` of driving between them are taken to be independent. Elsewhere, draws that
    are at least `spacing` apart are; with 0, that is 1, or the mean size of the test set's groups if it had any.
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
        self._legs = self._given_up = 0

        self._promises, self._quantities, self._unwatched = watchlist_of(bundle)
        self._join = DrawJoin(bundle.policy, spacing)
        self._command = Command(world) if world else None
        self._blocks = Blocks(world, block_seconds) if world else None
        only_chains = all(isinstance(promise.terms, OpenChain) for promise in self._promises.values())
        self._premises = Premises(bundle.counts.shape, bundle.policy.classes, classes_may_persist=only_chains)
        self._fit = FitTest(bundle.counts / spacing, _EARLY_SHARE * false_alarms)
        share = false_alarms / max(len(self._promises), 1)
        self._gauges = {name: self._gauge(name, promise, share) for name, promise in self._promises.items()}

    def _gauge(self, name: str, promise: Promise, false_alarms: float) -> RatioGauge | ChainGauge:
        bundle, terms, limits = self.bundle, promise.terms, promise.limits
        risks: dict[str, Any] = {"confidence": bundle.confidence, "false_alarms": false_alarms}
        if self._blocks:
            return RatioGauge(self._blocks.extremes(self._quantities[name]), limits, lanes=_BLOCK_LANES, **risks)
        if isinstance(terms, OpenChain):
            return ChainGauge(terms, bundle.counts, limits, **risks)
        assert terms, "a promise with no terms is not watched"
        return RatioGauge(_units(terms, np.arange(bundle.counts.size)), limits, **risks)

    def on_decision(self, decision: Decision) -> None:
        """Raises InputError for a decision that is not of this bundle."""
        if decision.bundle != self.bundle.id:
            raise InputError(
                f"different bundles: the controller loaded {decision.bundle}, the monitor {self.bundle.id}"
            )
        if self._command:
            self._command.add(decision)
        if decision.basis:
            self._count(self._join.add_draw(decision.basis))

    def on_label(self, label: Label) -> None:
        """Raises InputError for a class that the bundle does not have."""
        self.labels += 1
        if label.true_class is not None:
            self._count(self._join.add_label(label.stamp, label.true_class))
        if self._command and self._blocks and label.stretch:
            stretch = self._command.counted_part(label.stamp, label.stretch)
            block = self._blocks.add(stretch) if stretch else None
            if block:
                self.add_blocks([block])

    def _count(self, joined: Joined | None) -> None:
        if joined is None:
            return
        self.add_draws(np.array([np.ravel_multi_index(joined.cell, self.counts.shape)]))
        if joined.unlabelled_before and not self.bundle.world:
            outcome, _, predicted = joined.cell
            self._premises.add_pair((outcome, predicted), joined.unlabelled_before)

    def add_draws(self, cells: Array) -> None:
        """Count labelled draws, given by their positions (draws,) in the flattened confusion counts."""
        np.add.at(self.counts.reshape(-1), cells, 1)
        if self.bundle.world or not self._gauges:
            return
        self._premises.add_draws(cells)
        self._fit.add_draws(cells)
        for name, gauge in self._gauges.items():
            terms = self._promises[name].terms
            gauge.add(_units(terms, cells) if isinstance(terms, Ratio) else cells)

    def add_blocks(self, blocks: Sequence[Block]) -> None:
        """Count what the robot did among people, under this bundle's controller."""
        self._legs += sum(block.legs for block in blocks)
        self._given_up += sum(block.given_up for block in blocks)
        for name, quantity in self._quantities.items():
            self._gauges[name].add(np.array([(getattr(block, quantity), block.legs) for block in blocks], dtype=float))

    @property
    def draws(self) -> int:
        """How many decisions were drawn from the table, labelled or not."""
        return self._join.draws

    @property
    def size(self) -> int:
        """How many legs, or else labelled draws, the readings rest on."""
        return self._legs if self.bundle.world else int(self.counts.sum())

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
    def ever_alarmed(self) -> bool:
        return any(gauge.ever_broken for gauge in self._gauges.values())

    @property
    def early_warning(self) -> str:
        """That perception is not as it was in the test set, for better or worse, or ""."""
        return "" if self.doubt else self._fit.warning

    @property
    def ever_warned(self) -> bool:
        """Of a broken promise, or early."""
        return self.ever_alarmed or self._fit.ever_warned

    @property
    def doubt(self) -> str:
        """Why the labels cannot bound anything, or ""."""
        return self._premises.doubt if self._gauges else ""

    def readings(self) -> dict[str, Reading]:
        """By the name of the objective, or the text of the constraint. There are none while there is a doubt."""
        found = {}
        for name, gauge in () if self.doubt else self._gauges.items():
            promise = self._promises[name]
            seen, low, high = np.clip(gauge.estimate(), 0, 1 if promise.probability else math.inf).tolist()
            found[name] = Reading(promise.predicted, seen, low, high, percent=self._in_percent(name))
        return found

    def describe(self) -> list[str]:
        """Lines such as "contact: predicted 0.2 %, seen 0.3 % [0.1, 0.6] over 4,100 legs"."""
        extent = f"over {self.size:,} {'legs' if self.bundle.world else 'labelled decisions'}"
        lines = [f"no bound, because {self.doubt}"] if self.doubt else []
        lines += [self.early_warning] if self.early_warning else []
        for name, reading in self.readings().items():
            caveat = ", with the classes as modelled" if isinstance(self._gauges[name], ChainGauge) else ""
            lines.append(f"{name}: {reading.describe(extent + caveat)}")
        for reason in dict.fromkeys(self._unwatched.values()):
            names = [name for name, own in self._unwatched.items() if own == reason]
            lines.append(f"{', '.join(names)}: not monitored, because {reason}")
        return lines + self._side_notes()

    def _side_notes(self) -> list[str]:
        """Plain counts, which help to find the cause of a warning and claim nothing."""
        notes = []
        courses = self.counts[:, COLLISION_COURSE].sum(axis=0) if self.bundle.world else np.zeros(1)
        if courses.any():
            notes.append(f"the network missed {courses[CLEAR]:,} of {courses.sum():,} collision courses")
        if self._given_up:
            notes.append(f"legs given up: {self._given_up:,}")
        if self.ever_alarmed and not self.alarm:
            notes.append("an earlier warning has ended")
        return notes

    def _in_percent(self, name: str) -> bool:
        return self._promises[name].probability or self.bundle.world is not None

    def pack(self) -> dict[str, Any]:
        return {
            "counts": self.counts.tolist(),
            "labels": self.labels,
            "legs": self._legs,
            "given_up": self._given_up,
            "join": self._join.pack(),
            "premises": self._premises.pack(),
            "fit": self._fit.pack(),
            "blocks": self._blocks.pack() if self._blocks else None,
            "gauges": {name: gauge.pack() for name, gauge in self._gauges.items()},
        }

    def restore(self, stored: Mapping[str, Any]) -> None:
        """Go on from what `pack` gave, for the same bundle and `units`."""
        self.counts[:], self.labels = stored["counts"], stored["labels"]
        self._legs, self._given_up = stored["legs"], stored["given_up"]
        self._join.restore(stored["join"])
        self._premises.restore(stored["premises"])
        self._fit.restore(stored["fit"])
        if self._blocks:
            self._blocks.restore(stored["blocks"])
        for name, gauge in self._gauges.items():
            gauge.restore(stored["gauges"][name])


def _units(ratio: Ratio, cells: Array) -> Array:
    """(draws, 2): each draw's amount and exposure."""
    return np.column_stack([ratio.amounts.ravel()[cells], ratio.exposures.ravel()[cells]])


def _group_size(bundle: Bundle) -> int:
    groups = [prediction.groups for prediction in bundle.predictions.values() if prediction.groups]
    return math.ceil(bundle.counts.sum() / min(groups)) if groups else 1
