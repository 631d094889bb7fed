"""A study's crowd, split into its parts, and whether its routes lie where people were recorded.

Elsewhere nobody is ever met, and any controller looks safe.
"""

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from deepdecs.feedback import log
from deepdecs.mobile.floor_plan import between_walls, walls_of
from deepdecs.mobile.recordings.coverage import seen_floor
from deepdecs.mobile.recordings.finding import companion_files, name_of
from deepdecs.mobile.recordings.recording import read_recording
from deepdecs.mobile.study import CrowdConfig, WorldConfig
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError, naming
from deepdecs_ros.mobile.tracks import Area, Floor, Tracks
from deepdecs_ros.mobile.walls import Walls
from deepdecs_ros.mobile.world import World
from deepdecs_ros.sim.blocks import PARTS, Part, split
from deepdecs_ros.sim.site import SYNTHETIC, Site, synthetic_crowd

_WALKERS_STREAM, _SPLIT_STREAM, _FIRST_PART_STREAM = 10, 11, 12
_NOTABLE_SHARE = 0.05


class Crowd:
    """Nothing is read or simulated before it is needed."""

    def __init__(self, plan: CrowdConfig, world: WorldConfig, seed: int) -> None:
        self._plan, self._world_plan, self._seed = plan, world, seed
        self.name = name_of(plan.file) if plan.file else SYNTHETIC
        self.place = str(plan.file[0].parent / self.name) if plan.file else "crowd.made_up"  # for messages
        self._notes: list[str] = []
        self._sites: dict[str, Site] = {}

    @functools.cached_property
    def tracks(self) -> Tracks:
        plan = self._plan
        if plan.file:
            recording = read_recording(plan.file, plan.options)
            self._notes = recording.notes
            return recording.tracks
        assert plan.made_up, "the schema requires one or the other"
        radius, seed = self._world_plan.agent_radius, [self._seed, _WALKERS_STREAM]
        return synthetic_crowd(plan.made_up.model_dump(), self._walls, radius, seed)

    @functools.cached_property
    def _walls(self) -> Walls:
        return walls_of(self._world_plan)

    @functools.cached_property
    def world(self) -> World:
        """With the site's walls, and routes between them."""
        world = self._world_plan.settings
        if not self._walls:
            return world
        tracks = self.tracks
        with naming(self._world_plan.map or "world.building"):
            return between_walls(world, self._walls, tracks)

    @functools.cached_property
    def parts(self) -> Mapping[str, Part]:
        tracks = self.tracks
        try:
            if self._plan.file:
                route_notes(self.world, tracks, refuse=True)
            parts = split(tracks, self.world, np.random.default_rng([self._seed, _SPLIT_STREAM]))
        except InputError as error:
            raise InputError(f"{self.place}: {error}") from None
        # The verifiers are fitted on the train part, because the prediction needs the data more.
        both = (parts.pop("calibration"), parts["test"])
        blocks = np.concatenate([part.blocks for part in both])
        own = Part(blocks[np.argsort(blocks[:, 0])], both[0].people | both[1].people)
        # Whoever stays on into a validation block is met in both parts. Leaving them out would understate contacts.
        following = np.append(own.blocks[:, 0], np.inf)[np.searchsorted(own.blocks[:, 1], tracks.first)]
        parts["test"] = Part(own.blocks, own.people | (parts["validation"].people & (following < tracks.last)))
        if (shared := own.share_left_out(tracks)) >= _NOTABLE_SHARE:
            self._notes.append(
                f"people stay for long beside the recording's length: {shared:.0%} of the test part's crowd is in the "
                "validation part too, which makes that check more lenient"
            )
        sizes = [f"{name} {part.people.sum():,} people in {len(part.blocks)} blocks" for name, part in parts.items()]
        log.info(f"{self.name}: {', '.join(sizes)}")
        return parts

    @property
    def companion_files(self) -> list[Path]:
        """Those that the study does not name, and that its crowd depends on all the same."""
        return [file for path in self._plan.file or () for file in companion_files(path)]

    def site(self, part: str) -> Site:
        if part not in self._sites:
            make = Site.for_validating if part == PARTS[-1] else Site.for_fitting
            seed = [self._seed, _FIRST_PART_STREAM + PARTS.index(part)]
            self._sites[part] = make(self.world, self.tracks, self.parts[part], seed)
        return self._sites[part]

    def describe(self) -> dict[str, Any]:
        """For a bundle's provenance."""
        tracks, made_up = self.tracks, self._plan.made_up
        return {
            "name": self.name,
            "seconds": tracks.watch.seconds,
            "people": tracks.count,
            "parts": {
                name: {"blocks": len(part.blocks), "people": int(part.people.sum()), "seconds": part.seconds}
                for name, part in self.parts.items()
            },
            "made_up": made_up and made_up.model_dump(),
            "notes": self._notes,
        }


#: A route with less of its length on the recording than the first share is refused, and than the second doubted.
_LEAST_SHARE, _USUAL_SHARE = 0.5, 0.85
_MAP_COLUMNS, _MAX_NOTES, _LEGS_PER_ROUTE = 60, 3, 30


def route_notes(world: World, tracks: Tracks, *, refuse: bool) -> list[str]:
    """On the routes that leave the recording. With `refuse`, one that lies mostly off it raises InputError."""
    if not world.routes:
        return []
    area, notes = Area.of(tracks), []
    if tracks.watch.views:
        legs = Site.of_whole(world, tracks, [0]).legs(_LEGS_PER_ROUTE * len(world.routes))
        if unseen := len(world.routes) - len(np.unique(np.asarray(legs.routes))):
            notes.append(
                f"{unseen} of {len(world.routes)} routes were hardly ever in view for a whole leg, "
                "and are not in the prediction"
            )
    floor = tracks.watch.floor or seen_floor(tracks, area)
    for number in range(len(world.routes)):
        points = points_along(world, number)
        share = floor.holds(points).mean()
        if share >= _USUAL_SHARE:
            continue
        note = (
            f"{1 - share:.0%} of the route from {_spelt(points[0])} to {_spelt(points[-1])} lies off the recording, "
            f"where it meets nobody. People were seen from {_spelt(complex(*area[:2]))} to {_spelt(complex(*area[2:]))}"
        )
        if refuse and share < _LEAST_SHARE:
            raise InputError(f"{note}; give routes in the recording's own frame\n{_map(floor, area, points)}")
        notes.append(note)
    more = len(notes) - _MAX_NOTES
    return [*notes[:_MAX_NOTES], f"so do {more} more routes"] if more > 1 else notes


def points_along(world: World, route: int) -> Array:
    """Evenly spaced, from its start to its end."""
    corners = world.paths.points(route)
    along = np.concatenate([[0], np.cumsum(np.abs(np.diff(corners)))])
    return np.asarray(np.interp(np.linspace(0, along[-1], 200), along, corners))


def _spelt(point: complex) -> str:
    return f"({point.real:.1f}, {point.imag:.1f})"


def _map(floor: Floor, area: Area, route: Array) -> str:
    """In characters, each twice as high as it is wide."""
    points = np.append(route, [complex(*area[:2]), complex(*area[2:])])
    left, top = points.real.min(), points.imag.max()
    cell = max(np.ptp(points.real), 1.5 * np.ptp(points.imag)) / _MAP_COLUMNS
    columns, rows = (
        np.round((points.real - left) / cell).astype(int),
        np.round((top - points.imag) / 2 / cell).astype(int),
    )
    across, down = np.meshgrid(np.arange(columns.max() + 1), np.arange(rows.max() + 1))
    picture = np.where(floor.holds(left + across * cell + 1j * (top - down * 2 * cell)), "#", ".")
    picture[rows[-2:], columns[-2:]] = "#"  # however small it is beside the distance to the route
    picture[rows[:-2], columns[:-2]] = "o"
    return "\n".join(
        [*("  " + "".join(row) for row in picture), "  # the recording, o the route; x to the right, y up"]
    )
