"""What happened on the legs that the Box2D robot drove."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.world import AT_FAULT_SPEED, HARD_SPEED, World
from deepdecs_ros.sim.legs import Legs
from deepdecs_ros.sim.rates import ROLLOUTS_ONLY, BlockSums, LegOutcomes
from deepdecs_ros.sim.verdict import Tally

_DRIVES_HEADER = (
    "leg,ready,start,end,from_x,from_y,to_x,to_y,contact,standing_contact,given_up,block,at_fault,hard,any_contact"
)


@dataclass
class Segment:
    """Driven without stopping. Times count from ready, and places from the leg's origin."""

    start: float
    origin: complex
    end: float = 0.0
    target: complex = 0j
    contact: bool = False  # while driving


@dataclass
class LegLog:
    """What has happened since the leg became ready. Times and places are as in a `Segment`."""

    seconds: float = 0.0
    seconds_alone: float = math.nan  # with no gate and no people; known once the leg has ended
    metres: float = 0.0
    stops: int = 0
    given_up: bool = False
    impact: float = 0.0
    contact_time: float = math.nan  # of the hardest contact
    contact_place: complex = complex(math.nan, math.nan)
    standing_contact: bool = False
    touched_wall: bool = False
    segments: list[Segment] = field(default_factory=list)

    @property
    def touched(self) -> bool:
        return not math.isnan(self.contact_time)


class Record(NamedTuple):
    """A log for each of the legs."""

    world: World
    legs: Legs
    logs: Sequence[LegLog]

    def outcomes(self) -> LegOutcomes:
        names = [name for name in LegOutcomes._fields if name not in ROLLOUTS_ONLY]
        columns = {name: np.array([getattr(log, name) for log in self.logs]) for name in names}
        columns["contact_time"] += self.legs.ready * self.world.frame_seconds
        columns["contact_place"] += self.legs.origins
        return LegOutcomes(**columns)

    def block_sums(self) -> BlockSums:
        """For a format 2 bundle, also with the contacts that it predicts."""
        values = self.outcomes().values()
        if self.world.is_ideal:
            values["contacts"] = np.array([any(one.contact for one in log.segments) for log in self.logs])
            values["standing_contacts"] = np.array([log.standing_contact for log in self.logs])
        return BlockSums.of_legs(self.legs.blocks, values)

    def tally(self) -> Tally:
        sums, seconds = self.block_sums(), np.array([log.seconds for log in self.logs])
        contacts = int((sums.contacts if self.world.is_ideal else sums.at_fault).sum())
        blocks = {name: values.tolist() for name, values in sums.measured.items()}
        return Tally(self.legs.count, contacts, float(seconds.sum()), float(seconds @ seconds), blocks)

    def drives(self) -> Iterator[list[float]]:
        """A row for each segment, and one of no length for giving up. Columns after `contact` are the whole leg's."""
        for leg, log in enumerate(self.logs):
            ready, origin = float(self.legs.ready[leg] * self.world.frame_seconds), complex(self.legs.origins[leg])
            segments = list(log.segments)
            if log.given_up:
                place = segments[-1].target if segments else 0j
                segments.append(Segment(log.seconds, place, log.seconds, place))
            of_the_leg = [log.standing_contact, log.given_up, self.legs.blocks[leg]]
            of_the_leg += [log.impact > AT_FAULT_SPEED, log.impact > HARD_SPEED, log.touched]
            for segment in segments:
                times = [ready, ready + segment.start, ready + min(segment.end, log.seconds)]
                start, end = origin + segment.origin, origin + segment.target
                reals = [round(number, 6) for number in (*times, start.real, start.imag, end.real, end.imag)]
                yield [leg, *reals, *map(int, [segment.contact, *of_the_leg])]

    def drives_csv(self, weights: Array | None = None) -> str:
        """`weights` (legs,) are those of a weighted sample, for a last column."""
        header, rows = _DRIVES_HEADER, list(self.drives())
        if weights is not None:
            header, rows = f"{header},weight", [[*row, round(float(weights[int(row[0])]), 6)] for row in rows]
        return "".join(f"{line}\n" for line in [header, *(",".join(map(str, row)) for row in rows)])
