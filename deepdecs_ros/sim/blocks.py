"""Cutting a recording into blocks of time, and dealing them out to parts that share no person.

Legs that are near in time meet the same people, so the block is the independent unit, not the leg. Cuts fall where
the fewest people are about. The blocks are ranked by how crowded they are, and each four neighbours in that ranking
go to the four parts in random order, so that every part gets its share of the rush hour. Of several days, each is cut
and dealt by itself, so that every part has its share of every day. No block reaches into a night.
"""

import math
from dataclasses import dataclass

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.tracks import Tracks, Watch
from deepdecs_ros.mobile.world import STOPPING_SECONDS, World

#: Someone whom the legs of two parts could meet belongs to the later one.
PARTS = ("train", "calibration", "test", "validation")
_MIN_BLOCKS_PER_PART = 2
_MAX_BLOCKS_PER_PART = 100
#: Many days may take a part past that limit, to this many blocks for each.
_BLOCKS_PER_DAY = 4
#: Of many days, a part takes a stretch of each block, with about this much of people's time in all. More would cost
#: time and memory, and narrow the intervals little beside the differences between days.
_MOST_PERSON_SECONDS = 20_000
_CANDIDATE_CUTS = 65
#: A cut may move, and the time after it may be left out, by this share of a block each.
_LEEWAY = 1 / 3


@dataclass(frozen=True, eq=False)
class Part:
    """The times at which legs become ready, and whose they are."""

    blocks: Array  # (blocks, 2): from and to, in the recording's seconds
    people: Array  # (people,) true for those who belong to this part

    @property
    def seconds(self) -> float:
        return float(np.diff(self.blocks).sum())

    def share_left_out(self, tracks: Tracks) -> float:
        """Of all the time that people spend in these blocks, the share of those who belong to another part."""
        inside = np.zeros(tracks.count)
        for start, end in self.blocks:
            inside += np.clip(tracks.last, start, end) - np.clip(tracks.first, start, end)
        return float(inside[~self.people].sum() / inside.sum()) if inside.any() else 0.0


def whole(tracks: Tracks, world: World) -> Part:
    """All of a recording, in blocks."""
    return Part(_blocks(tracks, world, parts=1), np.ones(tracks.count, dtype=bool))


def split(tracks: Tracks, world: World, random: np.random.Generator) -> dict[str, Part]:
    """The `PARTS`, by name."""
    starts, ends = _blocks(tracks, world, parts=len(PARTS)).T
    crowding = (_person_seconds_until(tracks, ends) - _person_seconds_until(tracks, starts)) / (ends - starts)
    by_crowding = np.lexsort((crowding, tracks.watch.days[tracks.watch.period_of(starts)]))
    part_of_block = np.empty(len(starts), dtype=int)
    part_of_block[by_crowding] = np.concatenate([random.permutation(len(PARTS)) for _ in starts[:: len(PARTS)]])

    # Where the part changes, no leg becomes ready until the people of the block before have left.
    met_from, met_until = _meeting_times(tracks, world)
    for block in np.flatnonzero(np.diff(part_of_block)) + 1:
        last_leaves = met_until[met_from < starts[block]].max(initial=-np.inf)
        starts[block] = np.clip(last_leaves, starts[block], starts[block] + _LEEWAY * (ends[block] - starts[block]))

    part_of_person = np.full(tracks.count, -1)
    for block in np.argsort(part_of_block, kind="stable"):
        part_of_person[(met_from < ends[block]) & (met_until > starts[block])] = part_of_block[block]
    blocks = np.column_stack([starts, ends])
    share = len(PARTS) * _MOST_PERSON_SECONDS / max((tracks.last - tracks.first).sum(), 1)
    if share < 1 and len(tracks.watch.day_names) > 1:
        blocks = _stretches_of(blocks, share, random)
        part_of_person[~_can_be_met(tracks, world, blocks)] = -1
    return {name: Part(blocks[part_of_block == n], part_of_person == n) for n, name in enumerate(PARTS)}


def _stretches_of(blocks: Array, share: float, random: np.random.Generator) -> Array:
    """That share of each block, at a random place in it."""
    lengths = np.diff(blocks).ravel()
    starts = blocks[:, 0] + random.uniform(0, 1 - share, len(blocks)) * lengths
    return np.column_stack([starts, starts + share * lengths])


def _can_be_met(tracks: Tracks, world: World, blocks: Array) -> Array:
    """(people,), by a leg of one of these blocks, which are in order, however long it waits."""
    met_from, met_until = _meeting_times(tracks, world)
    following = np.searchsorted(blocks[:, 1], met_from - world.patience)
    return np.asarray(np.append(blocks[:, 0], np.inf)[following] < met_until)


def _meeting_times(tracks: Tracks, world: World) -> tuple[Array, Array]:
    """From when and until when a leg that becomes ready, and does not wait, can meet each person."""
    return tracks.first - max(world.leg_lengths) / world.speed - STOPPING_SECONDS, tracks.last


def _blocks(tracks: Tracks, world: World, *, parts: int) -> Array:
    """(blocks, 2) in order of time. A longer recording gets both more blocks and longer ones."""
    met_from, met_until = _meeting_times(tracks, world)
    watch, meeting_seconds = tracks.watch, float(np.median(met_until - met_from))
    least_blocks = _MIN_BLOCKS_PER_PART * len(PARTS)
    if watch.seconds < least_blocks * meeting_seconds:
        raise InputError(
            f"the recording lasts {watch.seconds:.3g} s, which is too short to cut into independent blocks: that takes "
            f"{least_blocks * meeting_seconds:.0f} s, and a prediction worth having some twenty times as much"
        )
    most_blocks = max(_MAX_BLOCKS_PER_PART, _BLOCKS_PER_DAY * len(watch.day_names)) * len(PARTS)
    wanted = np.clip(3 * math.sqrt(watch.seconds / meeting_seconds), least_blocks, most_blocks)
    met_from, met_until = np.sort(met_from), np.sort(met_until)
    counts = _blocks_per_period(watch, wanted, parts)
    cuts = [
        _cuts(begin, end, count, met_from, met_until) for (begin, end), count in zip(watch.periods, counts, strict=True)
    ]
    return np.concatenate([np.column_stack([one[:-1], one[1:]]) for one in cuts])


def _blocks_per_period(watch: Watch, wanted: float, parts: int) -> Array:
    """About `wanted` in all: at least one for each period, and for each day a multiple of `parts`."""
    shares = np.diff(watch.periods).ravel() / watch.seconds
    counts = np.ones(len(shares), dtype=int)
    for day in np.unique(watch.days):
        own = np.flatnonzero(watch.days == day)
        total = parts * max(round(wanted * shares[own].sum() / parts), math.ceil(len(own) / parts))
        for _ in range(total - len(own)):
            counts[own[(shares[own] / counts[own]).argmax()]] += 1
    return counts


def _cuts(begin: float, end: float, blocks: int, met_from: Array, met_until: Array) -> Array:
    """(blocks + 1,) times. The meeting times are sorted."""
    even_cuts, length = np.linspace(begin, end, blocks + 1, retstep=True)
    shifts = np.linspace(-_LEEWAY * length, _LEEWAY * length, _CANDIDATE_CUTS)
    candidates = even_cuts[1:-1, None] + shifts[np.argsort(np.abs(shifts), kind="stable")]  # the nearest first
    people_about = np.searchsorted(met_from, candidates) - np.searchsorted(met_until, candidates)
    quietest = candidates[np.arange(len(candidates)), people_about.argmin(axis=1)]
    return np.concatenate([[begin], quietest, [end]])


def _person_seconds_until(tracks: Tracks, times: Array) -> Array:
    first, last = tracks.first, tracks.last
    return np.array([(np.clip(time, first, last) - first).sum() for time in times])
