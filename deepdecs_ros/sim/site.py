"""A crowd as one robot meets it."""

import dataclasses
import functools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.errors import InputError
from deepdecs_ros.installation import optional_imports
from deepdecs_ros.mobile.timetable import Timetable
from deepdecs_ros.mobile.tracks import Area, Tracks
from deepdecs_ros.mobile.walls import Walls
from deepdecs_ros.mobile.world import STOPPING_SECONDS, World
from deepdecs_ros.sim.blocks import Part, whole
from deepdecs_ros.sim.everyday import everyday_people
from deepdecs_ros.sim.legs import Legs, draw_legs

SYNTHETIC = "a synthetic crowd"
_LEGS_STREAM, _WALKERS_STREAM, _EVERYDAY_STREAM = 2, 3, 6


@dataclass(frozen=True, eq=False)
class Site:
    """`seed` fixes the sensor's noise and the legs."""

    world: World
    tracks: Tracks
    area: Area
    blocks: Array  # (blocks, 2): the times within which legs become ready
    seed: list[int]

    @classmethod
    def of_whole(cls, world: World, tracks: Tracks, seed: list[int]) -> "Site":
        return cls(world, tracks, Area.of(tracks), whole(tracks, world).blocks, seed)._with_everyday()

    @classmethod
    def for_fitting(cls, world: World, tracks: Tracks, part: Part, seed: list[int]) -> "Site":
        """With the part's own people alone, so that nothing is learnt from those of another."""
        return cls(world, tracks.only(part.people), Area.of(tracks), part.blocks, seed)._with_everyday()

    @classmethod
    def for_validating(cls, world: World, tracks: Tracks, part: Part, seed: list[int]) -> "Site":
        """With everyone whom a leg could meet, so that one which waits past the end of its block misses no contact."""
        longest = _longest_leg(world)
        met = np.zeros(tracks.count, dtype=bool)
        for start, end in part.blocks:
            met |= (tracks.first <= end + longest + world.horizon) & (tracks.last >= start - longest)
        return cls(world, tracks.only(met), Area.of(tracks), part.blocks, seed)._with_everyday()

    def _with_everyday(self) -> "Site":
        """With the world's synthetic people too, for as long as any leg may be under way. Each site has its own."""
        if not self.world.everyday:
            return self
        starts, ends = self.blocks[:, 0] - self.world.horizon, self.blocks[:, 1] + _longest_leg(self.world)
        gaps = np.flatnonzero(starts[1:] > ends[:-1])
        spans = zip(starts[[0, *gaps + 1]].tolist(), ends[[*gaps, -1]].tolist(), strict=True)
        present, seed = dict(self.world.everyday), [*self.seed, _EVERYDAY_STREAM]
        crowds = [self.tracks, *(everyday_people(present, self.area, one, [*seed, n]) for n, one in enumerate(spans))]
        numbered_from = np.cumsum([0, *(crowd.count for crowd in crowds)])
        people = np.concatenate([crowd.people + first for crowd, first in zip(crowds, numbered_from, strict=False)])
        times, positions = np.concatenate([one.times for one in crowds]), np.hstack([one.positions for one in crowds])
        return dataclasses.replace(self, tracks=Tracks(times, people, positions, self.tracks.watch))

    @functools.cached_property
    def timetable(self) -> Timetable:
        return Timetable(self.tracks, self.world.frame_seconds)

    def legs(self, count: int) -> Legs:
        floor, views = (watch.floor, watch.views) if (watch := self.tracks.recorded) else (None, None)
        return draw_legs(self.world, self.area, self.blocks, count, [*self.seed, _LEGS_STREAM], floor, views)


def _longest_leg(world: World) -> float:
    """In seconds, with all its waits."""
    return max(world.leg_lengths) / world.speed + world.patience + 2 * world.look + STOPPING_SECONDS


def fresh_site(bundle: Bundle, seed: int) -> Site:
    """Another synthetic crowd of the kind that a bundle was made with. It shares nobody with that one."""
    settings = bundle.provenance.get("recording", {}).get("made_up")
    if not (bundle.world and settings):
        raise InputError("the bundle was made from a recording, so it needs people to drive among: give --tracks")
    tracks = synthetic_crowd(settings, bundle.world.walls, bundle.world.agent_radius, [seed, _WALKERS_STREAM])
    return Site.of_whole(bundle.world, tracks, [seed])


def synthetic_crowd(settings: Mapping[str, float], walls: Walls, agent_radius: float, seed: list[int]) -> Tracks:
    """Between the walls, or without any in an open hall. `settings` are those of `CrowdSettings`."""
    with optional_imports():
        from deepdecs_ros.sim.walkers import CrowdSettings, make_crowd

        if not walls:
            return make_crowd(CrowdSettings(**settings), agent_radius, seed)
        from deepdecs_ros.sim.indoor_crowd import make_indoor_crowd
    return make_indoor_crowd(walls, CrowdSettings(**settings), agent_radius, seed)
