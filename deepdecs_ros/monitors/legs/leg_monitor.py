"""The monitor whose evidence is blocks of legs, as the robot saw them in hindsight."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.bundle.promises import Promise
from deepdecs_ros.control.records import Decision
from deepdecs_ros.mobile.live_labels import Label
from deepdecs_ros.mobile.motion import seconds_alone
from deepdecs_ros.mobile.world import World
from deepdecs_ros.monitors.betting import RatioGauge
from deepdecs_ros.monitors.guarantee.monitor import EARLY_SHARE, GuaranteeMonitor, MonitorOptions
from deepdecs_ros.monitors.guarantee.watchlist import Watchlist
from deepdecs_ros.monitors.legs.busy_days import ScaledPrediction, TrafficTally
from deepdecs_ros.monitors.legs.charge import Charge
from deepdecs_ros.monitors.legs.leg_blocks import EXTRA_TIME, FIELDS, Block, Blocks

#: Neighbouring blocks share people, so odd and even blocks are bet on apart.
_LANES = 2
_NOT_IN_HINDSIGHT = "hindsight shows only contacts and extra time"


class LegMonitor(GuaranteeMonitor):
    EVIDENCE = "legs"
    gauges: dict[str, RatioGauge]

    def __init__(self, bundle: Bundle, options: MonitorOptions) -> None:
        super().__init__(bundle, options)
        assert bundle.world, "only a bundle with a world has this monitor"
        self.units, self._quantities = {"block_seconds": options.block_seconds}, _quantities_of(bundle)
        self._charge = Charge(bundle.world, bundle.policy)
        self._blocks = Blocks(bundle.world, options.block_seconds, _leg_seconds(bundle.world))
        self._legs = self._given_up = 0
        extremes = {name: self._blocks.extremes(quantity) for name, quantity in self._quantities.items()}
        self.gauges = {
            name: RatioGauge(extremes[name], promise.limits, lanes=_LANES, **self.risks)
            for name, promise in self.promises.items()
        }

        self._traffic = TrafficTally(bundle.crowding) if bundle.crowding and bundle.crowding.mean else None
        self._traffic_sums = [0.0, 0.0]  # legs, and weighted legs
        risk, highs = (
            EARLY_SHARE * self.risks["false_alarms"],
            {name: bundle.predictions[name].high for name in extremes},
        )
        self._scaled = {
            name: ScaledPrediction(extremes[name], high, self._traffic.cap, false_alarms=risk, lanes=_LANES)
            for name, high in highs.items()
            if self._traffic and math.isfinite(high)
        }

    @classmethod
    def watchlist(cls, bundle: Bundle) -> Watchlist:
        watched = {}
        for name, quantity in _quantities_of(bundle).items():
            limits = bundle.promises[name].limits if name in bundle.promises else ()
            watched[name] = Promise(bundle.predictions[name].value, quantity != EXTRA_TIME, False, limits)
        return Watchlist.of(bundle, watched, lambda _: _NOT_IN_HINDSIGHT)

    def on_decision(self, decision: Decision) -> None:
        super().on_decision(decision)
        self._charge.add(decision)

    def on_label(self, label: Label) -> None:
        super().on_label(label)
        stretch = label.stretch and self._charge.counted_part(label.stamp, label.stretch)
        if stretch and (block := self._blocks.add(stretch)):
            self.add_blocks([block])

    def add_blocks(self, blocks: Sequence[Block]) -> None:
        """Count what the robot did under this bundle's controller."""
        legs = np.array([block.legs for block in blocks], dtype=float)
        self._legs += int(legs.sum())
        self._given_up += sum(block.given_up for block in blocks)
        amounts = {
            name: np.array([getattr(block, FIELDS[quantity]) for block in blocks], dtype=float)
            for name, quantity in self._quantities.items()
        }
        for name, gauge in self.gauges.items():
            gauge.add(np.column_stack([amounts[name], legs]))
        # Labels that never count anyone, like an earlier release's, say nothing of traffic.
        if self._traffic and (self._traffic_sums[0] or any(block.people for block in blocks)):
            weighted = self._traffic.weighted_legs(blocks)
            self._traffic_sums = np.add(self._traffic_sums, [legs.sum(), weighted.sum()]).tolist()
            for name, scaled in self._scaled.items():
                scaled.add(amounts[name], legs, weighted)

    @property
    def size(self) -> int:
        return self._legs

    @property
    def early_warning(self) -> str:
        """A quiet day can keep every promise and still refute the model."""
        names = [name for name, scaled in self._scaled.items() if scaled.is_refuted and not self.gauges[name].broken]
        if not names:
            return ""
        return f"the model has failed: {', '.join(names)} has lately been above the prediction as scaled to the traffic"

    def in_percent(self, name: str) -> bool:
        return True

    def side_notes(self) -> list[str]:
        causes = {name: scaled.cause() for name, scaled in self._scaled.items() if self.gauges[name].broken}
        notes = [f"{name}: {cause}" for name, cause in causes.items() if cause]
        legs, weighted_legs = self._traffic_sums
        if legs:
            notes.append(f"traffic in all: {weighted_legs / legs:.2g} times the study's")
        # The first class is the one at which the robot may drive on.
        courses = self.counts[:, 1:].sum(axis=(0, 1))
        if courses.any():
            notes.append(f"the network missed {courses[0]:,} of {courses.sum():,} collision courses")
        if self._given_up:
            notes.append(f"legs given up: {self._given_up:,}")
        return notes

    def pack(self) -> dict[str, Any]:
        own = {"legs": self._legs, "given_up": self._given_up, "blocks": self._blocks.pack()}
        scaled = {name: one.pack() for name, one in self._scaled.items()}
        return {**super().pack(), **own, "traffic": self._traffic_sums, "scaled": scaled}

    def restore(self, stored: Mapping[str, Any]) -> None:
        super().restore(stored)
        self._legs, self._given_up = stored["legs"], stored["given_up"]
        self._blocks.restore(stored["blocks"])
        # The tally of an earlier release has neither.
        self._traffic_sums = stored.get("traffic", self._traffic_sums)
        for name, state in stored.get("scaled", {}).items():
            self._scaled[name].restore(state)


def _quantities_of(bundle: Bundle) -> dict[str, str]:
    """What hindsight measures for each prediction that it can."""
    return {name: quantity for quantity, name in bundle.simulated.items() if quantity in FIELDS}


def _leg_seconds(world: World) -> float:
    """What extra time is a share of: the mean time of a leg from rest, with no wait."""
    lengths = np.array(world.leg_lengths)
    speeds = np.array(world.route_speeds or [world.speed] * len(lengths))
    return world.leg_seconds if world.is_ideal else float(seconds_alone(world, lengths, speeds).mean())
