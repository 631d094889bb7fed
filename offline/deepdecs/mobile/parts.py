"""A study's crowd, split into its parts."""

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from deepdecs.feedback import log
from deepdecs.mobile.recordings.finding import companion_files, name_of
from deepdecs.mobile.recordings.recording import read_recording
from deepdecs.mobile.study import CrowdPlan
from deepdecs_ros.errors import InputError
from deepdecs_ros.installation import optional_imports
from deepdecs_ros.mobile.tracks import Tracks
from deepdecs_ros.mobile.world import World
from deepdecs_ros.sim.blocks import PARTS, Part, split
from deepdecs_ros.sim.site import MADE_UP, Site

_WALKERS_STREAM, _SPLIT_STREAM, _FIRST_PART_STREAM = 10, 11, 12


class Crowd:
    """Nothing is read or simulated before it is needed."""

    def __init__(self, plan: CrowdPlan, world: World, seed: int) -> None:
        self._plan, self._world, self._seed = plan, world, seed
        self.name = name_of(plan.file) if plan.file else MADE_UP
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
        with optional_imports():
            from deepdecs_ros.sim.walkers import CrowdSettings, make_crowd
        settings = CrowdSettings(**plan.made_up.model_dump())
        return make_crowd(settings, self._world.agent_radius, [self._seed, _WALKERS_STREAM])

    @functools.cached_property
    def parts(self) -> Mapping[str, Part]:
        tracks = self.tracks
        try:
            parts = split(tracks, self._world, np.random.default_rng([self._seed, _SPLIT_STREAM]))
        except InputError as error:
            raise InputError(f"{self.place}: {error}") from None
        # The verifiers are fitted on the train part, because the prediction needs the data more.
        both = (parts.pop("calibration"), parts["test"])
        blocks = np.concatenate([part.blocks for part in both])
        parts["test"] = Part(blocks[np.argsort(blocks[:, 0])], both[0].people | both[1].people)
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
            self._sites[part] = make(self._world, self.tracks, self.parts[part], seed)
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
