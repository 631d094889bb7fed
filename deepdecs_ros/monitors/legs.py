"""The guarantee monitor of a mobile robot: it counts contacts and lost time in blocks of legs.

One person can appear in several legs, so legs are not independent. Only blocks that are not adjacent are assumed to be.
Blocks are measured in distance, not time, so that someone who stands in the way affects one block for each abandoned
leg rather than many.
"""

import bisect
import dataclasses
import math
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.bundle.promises import Limit, Promise
from deepdecs_ros.control.policy import Policy
from deepdecs_ros.control.records import Decision
from deepdecs_ros.mobile.labels import Label, Stretch
from deepdecs_ros.mobile.motion import mean_seconds_alone
from deepdecs_ros.mobile.world import AT_FAULT_SPEED, HARD_SPEED, Crowding, World
from deepdecs_ros.monitors.betting import RatioAlarm, RatioEstimator
from deepdecs_ros.monitors.guarantee import EARLY_SHARE, GuaranteeMonitor, MonitoredPromises, MonitorOptions
from deepdecs_ros.stamps import SECOND

EXTRA_TIME = "extra_time"
#: What the labels measure, by the field of a block that holds it.
FIELDS = {
    "contact": "contact",
    "any_contact": "contact",
    "at_fault": "at_fault",
    "hard": "hard",
    EXTRA_TIME: EXTRA_TIME,
}
_ROUNDING = 1e-6


class Block(NamedTuple):
    contact: int  # legs with one
    extra_time: float  # time lost, in units of a leg's time
    legs: int
    given_up: int  # legs that used up the robot's patience
    at_fault: int = 0
    hard: int = 0
    people: float = 0.0  # who were tracked, on average


@dataclass
class _Progress:
    """Of the leg and the block that have not ended yet."""

    leg_metres: float = 0.0
    leg_waited: float = 0.0  # seconds
    leg_touched: bool = False
    leg_impact: float = 0.0
    legs: int = 0
    contacts: int = 0
    waited: float = 0.0
    given_up: int = 0
    at_fault: int = 0
    hard: int = 0
    looks: int = 0  # at which the robot was under way or waiting
    people: int = 0  # summed over those


class Blocks:
    """A leg is a leg's length of driving. A block is the fewest legs that take `seconds` to drive.

    As in the prediction, a leg counts at most one contact of each kind, and is given up once it has waited for the
    world's patience. So a robot that is stuck goes on giving up legs. `leg_seconds` is the time of a leg with no wait.
    """

    def __init__(self, world: World, seconds: float, leg_seconds: float | None = None) -> None:
        self._world, self._open, self._leg_seconds = world, _Progress(), leg_seconds or world.leg_seconds
        self._leg_metres = sum(world.leg_lengths) / len(world.leg_lengths)
        self.legs_per_block = math.ceil(seconds / world.leg_seconds - _ROUNDING)

    def extremes(self, quantity: str) -> Array:
        """(kinds, 2): the amounts and legs of blocks, of which any block is a mixture."""
        world, legs = self._world, self.legs_per_block
        if quantity != EXTRA_TIME:
            return np.array([[0, legs], [legs, legs]], dtype=float)
        # A block also ends with the leg in which its waiting reaches the patience. So it holds less than twice that.
        most = (min(legs, 2) * world.patience + world.look) / self._leg_seconds
        return np.array([[0, legs], [most, 1], [most, legs]], dtype=float)

    def add(self, stretch: Stretch) -> Block | None:
        """The block that this stretch ends, if it ends one."""
        progress, patience = self._open, self._world.patience
        progress.leg_metres += stretch.metres
        progress.leg_waited += stretch.waited
        progress.leg_touched |= stretch.contact
        progress.leg_impact = max(progress.leg_impact, stretch.impact)
        if stretch.driven or stretch.waited:
            progress.looks, progress.people = progress.looks + 1, progress.people + stretch.people
        is_given_up = progress.leg_waited >= patience - _ROUNDING
        if progress.leg_metres < self._leg_metres - _ROUNDING and not is_given_up:
            return None

        progress.legs += 1
        progress.contacts += progress.leg_touched
        progress.at_fault += progress.leg_impact > AT_FAULT_SPEED
        progress.hard += progress.leg_impact > HARD_SPEED
        progress.waited += min(progress.leg_waited, patience)
        progress.given_up += is_given_up
        progress.leg_metres = max(progress.leg_metres - self._leg_metres, 0) % self._leg_metres
        progress.leg_waited, progress.leg_touched, progress.leg_impact = 0.0, False, 0.0
        is_full = progress.legs >= self.legs_per_block or progress.waited >= patience - _ROUNDING
        return self._end_block() if is_full else None

    def _end_block(self) -> Block:
        # Waiting counts in whole looks, and the rest is carried on. So blocks are of few kinds, and the tally is small.
        ended, look = self._open, self._world.look
        waited = math.floor(ended.waited / look + _ROUNDING) * look
        self._open = _Progress(leg_metres=ended.leg_metres, waited=max(ended.waited - waited, 0))
        extra_time, people = waited / self._leg_seconds, ended.people / max(ended.looks, 1)
        return Block(ended.contacts, extra_time, ended.legs, ended.given_up, ended.at_fault, ended.hard, people)

    def pack(self) -> dict[str, Any]:
        return dataclasses.asdict(self._open)

    def restore(self, stored: Mapping[str, Any]) -> None:
        self._open = _Progress(**stored)


_MAX_DECISIONS = 10_000
#: A controller that has not decided for this many looks is not in charge.
_SILENT_LOOKS = 4


class Attribution:
    """Attributes motion and waiting to the bundle's controller only while it was deciding."""

    def __init__(self, world: World, policy: Policy) -> None:
        self._look = round(world.look * SECOND)
        # A robot takes a while to set off again and regain its speed, and that is part of the wait.
        regaining = world.latency + world.speed / (world.acceleration or math.inf)
        self._recovery = self._look + round(regaining * SECOND)
        self._slowing = {name for name, action in policy.actions.items() if action.share < 1}
        # Stamps, oldest first: of the observations that were decided on, and of those on which the table held back.
        self._decided: deque[int] = deque(maxlen=_MAX_DECISIONS)
        self._held_back: deque[int] = deque(maxlen=_MAX_DECISIONS)
        self._counted_until = -1

    def add(self, decision: Decision) -> None:
        if self._decided and decision.stamp < self._decided[-1]:
            self._decided.clear()
            self._held_back.clear()
            # A controller that has had no data yet says 0. Otherwise time has jumped back, and stamps will come again.
            self._counted_until = -1 if decision.stamp else self._counted_until
        _note(self._decided, decision.stamp)
        if (decision.safe or decision.action in self._slowing) and not decision.fault:
            _note(self._held_back, decision.stamp)

    def counted_part(self, stamp: int, stretch: Stretch) -> Stretch | None:
        """Leaves out waiting that a fault or an emergency stop caused. Stretches must arrive in order."""
        if stamp <= self._counted_until or _time_since(self._decided, stamp) > _SILENT_LOOKS * self._look:
            return None
        self._counted_until = stamp
        was_held_back = _time_since(self._held_back, stamp) <= self._recovery
        return stretch if was_held_back else stretch._replace(waited=0.0)


def _note(stamps: deque[int], stamp: int) -> None:
    if not stamps or stamp > stamps[-1]:
        stamps.append(stamp)


def _time_since(stamps: deque[int], stamp: int) -> float:
    """From the last of `stamps` that is not after `stamp`; infinity if there is none."""
    latest = bisect.bisect_right(stamps, stamp) - 1
    return stamp - stamps[latest] if latest >= 0 else math.inf


#: Rates follow traffic only roughly. The scaled prediction is allowed this factor, and so is "the same traffic".
SLACK = 1.25
#: A block's traffic is cut off at the study's largest crowd, within these bounds. The bets need a bound.
_MIN_CAP, _MAX_CAP = 4.0, 16.0
#: A block in which nobody was tracked still weighs this much.
_MIN_TRAFFIC = 0.01


class TrafficTally:
    """Weights each block's legs by its traffic."""

    def __init__(self, crowding: Crowding) -> None:
        self._mean = crowding.mean
        self.cap = min(max(crowding.most / crowding.mean, _MIN_CAP), _MAX_CAP)

    def weighted_legs(self, blocks: Sequence[Block]) -> Array:
        legs, people = np.array([(block.legs, block.people) for block in blocks]).T
        return np.asarray(legs * np.clip(people / self._mean, _MIN_TRAFFIC, self.cap))


class ScaledPrediction:
    """Tells a busy day from a broken model, by testing a prediction against legs that are weighted by their traffic.

    Traffic is the people tracked, as a multiple of the study's mean. The predicted interval ends at `high` a leg, and
    `extremes` are those of the unweighted blocks.
    """

    def __init__(self, extremes: Array, high: float, cap: float, *, false_alarms: float, streams: int) -> None:
        amount, legs = extremes.max(axis=0)
        corners = np.array([[0, legs * cap], [amount, _MIN_TRAFFIC], [amount, legs * cap]])
        limit = Limit("its predicted interval, scaled to the traffic", SLACK * high, True)
        self._high, self._alarm = high, RatioAlarm(corners, [limit], false_alarms=false_alarms, streams=streams)
        # Amount, legs and weighted legs since the quantity last kept within its interval: where a change is likeliest.
        self._recent = [0.0, 0.0, 0.0]

    def add(self, amounts: Array, legs: Array, weighted_legs: Array) -> None:
        """Each is (blocks,)."""
        self._alarm.add(np.column_stack([amounts, weighted_legs]))
        for block in zip(amounts.tolist(), legs.tolist(), weighted_legs.tolist(), strict=True):
            sums = [before + added for before, added in zip(self._recent, block, strict=True)]
            self._recent = sums if sums[0] > self._high * sums[1] else [0.0, 0.0, 0.0]

    @property
    def is_refuted(self) -> bool:
        return bool(self._alarm.broken)

    def cause(self) -> str:
        """Whether the traffic explains a violation of the unscaled prediction."""
        amount, legs, weighted_legs = self._recent
        if not legs:
            return ""
        traffic = f"traffic has lately been {weighted_legs / legs:.2g} times the study's"
        if self.is_refuted or weighted_legs <= SLACK * legs:
            return f"{traffic}, which does not account for it: the model has failed"
        if amount <= SLACK * self._high * weighted_legs:
            return f"{traffic}, which accounts for it: scaled to that, the prediction holds"
        return f"{traffic}, and whether that accounts for it cannot yet be told"

    def pack(self) -> dict[str, Any]:
        return {**self._alarm.pack(), "lately": self._recent}

    def restore(self, stored: Mapping[str, Any]) -> None:
        self._alarm.restore(stored)
        self._recent = stored["lately"]


#: Neighbouring blocks share people, so odd and even blocks are bet on apart.
_STREAMS = 2
_NOT_LABELLED = "the labels measure only contacts and extra time"


class LegMonitor(GuaranteeMonitor):
    EVIDENCE = "legs"
    estimators: dict[str, RatioEstimator]

    def __init__(self, bundle: Bundle, options: MonitorOptions) -> None:
        super().__init__(bundle, options)
        assert bundle.world, "only a bundle with a world has this monitor"
        self.units, self._quantities = {"block_seconds": options.block_seconds}, _quantities_of(bundle)
        self._attribution = Attribution(bundle.world, bundle.policy)
        self._blocks = Blocks(bundle.world, options.block_seconds, _leg_seconds(bundle.world))
        self._legs = self._given_up = 0
        extremes = {name: self._blocks.extremes(quantity) for name, quantity in self._quantities.items()}
        self.estimators = {
            name: RatioEstimator(extremes[name], promise.limits, streams=_STREAMS, **self.risks)
            for name, promise in self.promises.items()
        }

        self._traffic = TrafficTally(bundle.crowding) if bundle.crowding and bundle.crowding.mean else None
        self._traffic_sums = [0.0, 0.0]  # legs, and weighted legs
        risk, highs = (
            EARLY_SHARE * self.risks["false_alarms"],
            {name: bundle.predictions[name].high for name in extremes},
        )
        self._scaled = {
            name: ScaledPrediction(extremes[name], high, self._traffic.cap, false_alarms=risk, streams=_STREAMS)
            for name, high in highs.items()
            if self._traffic and math.isfinite(high)
        }

    @classmethod
    def monitored_promises(cls, bundle: Bundle) -> MonitoredPromises:
        monitored = {}
        for name, quantity in _quantities_of(bundle).items():
            limits = bundle.promises[name].limits if name in bundle.promises else ()
            monitored[name] = Promise(bundle.predictions[name].value, quantity != EXTRA_TIME, False, limits)
        return MonitoredPromises.of(bundle, monitored, lambda _: _NOT_LABELLED)

    def on_decision(self, decision: Decision) -> None:
        super().on_decision(decision)
        self._attribution.add(decision)

    def on_label(self, label: Label) -> None:
        super().on_label(label)
        stretch = label.stretch and self._attribution.counted_part(label.stamp, label.stretch)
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
        for name, estimator in self.estimators.items():
            estimator.add(np.column_stack([amounts[name], legs]))
        # Labels that never count anyone say nothing of traffic.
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
        names = [
            name for name, scaled in self._scaled.items() if scaled.is_refuted and not self.estimators[name].broken
        ]
        if not names:
            return ""
        return f"the model has failed: {', '.join(names)} has lately been above the prediction as scaled to the traffic"

    def in_percent(self, name: str) -> bool:
        return True

    def side_notes(self) -> list[str]:
        causes = {name: scaled.cause() for name, scaled in self._scaled.items() if self.estimators[name].broken}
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
        # Older stored tallies have neither.
        self._traffic_sums = stored.get("traffic", self._traffic_sums)
        for name, state in stored.get("scaled", {}).items():
            self._scaled[name].restore(state)


def _quantities_of(bundle: Bundle) -> dict[str, str]:
    """What the labels measure for each prediction that it can."""
    return {name: quantity for quantity, name in bundle.simulated.items() if quantity in FIELDS}


def _leg_seconds(world: World) -> float:
    """What extra time is a share of: the mean time of a leg from rest, with no wait."""
    return world.leg_seconds if world.is_ideal else mean_seconds_alone(world)
