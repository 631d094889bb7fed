"""A site's legs one frame at a time, as a robot's sensors would give them, for the simulation node.

The legs lie anywhere in the recording, so the node has a clock of its own, which jumps ahead between them. Each leg
begins with the robot standing for a tracker's window. That is a whole number of looks, so that the controller, which
draws on the first frame after the jump, also draws on each of the leg's looks.
"""

import math
from typing import NamedTuple

import numpy as np

from deepdecs_ros.bundle.format2.driving import LegProgress, Looks
from deepdecs_ros.bundle.format2.run import IdealRun
from deepdecs_ros.bundle.format2.sensing import DetectionLog
from deepdecs_ros.control.records import Decision
from deepdecs_ros.sim.site import Site

_SECOND = 1_000_000_000
_ONLY_LEG = np.array([0])


class Snapshot(NamedTuple):
    stamp: int  # nanoseconds on the node's clock
    position: complex
    target: complex
    direction: complex
    speed: float
    detections: DetectionLog


class SitePace:
    def __init__(self, site: Site, count: int) -> None:
        self._site, self._legs = site, site.legs(count)
        world, self._window = site.world, site.sensing.window
        self._period = round(world.frame_seconds * _SECOND)
        self._warm_up = math.ceil((self._window - 1) / world.frames_per_look) * world.frames_per_look
        self.legs_done, self.stamp = 0, 0
        self._looks: list[tuple[complex, ...]] = []  # each with the fields of `Looks`
        self._begin_leg()

    @property
    def finished(self) -> bool:
        return self.legs_done == self._legs.count

    @property
    def at_look(self) -> bool:
        return bool(self._frame == self._progress.frames[0])

    def rewind(self) -> None:
        """Play the window before the coming look again. After a lost message or a fault, the tracker lacks it."""
        self._frame = int(self._progress.frames[0]) - self._warm_up
        self.stamp += 2 * self._warm_up * self._period

    def snapshot(self) -> Snapshot:
        # The leg's progress stands at its coming look, and its trail tells where the robot is until then.
        trail = self._progress.trails[0]
        frames_to_look = int(self._progress.frames[0]) - self._frame
        position, before = (complex(trail[min(back, len(trail) - 1)]) for back in (frames_to_look, frames_to_look + 1))
        speed = abs(position - before) / self._site.world.frame_seconds
        target, direction = complex(self._legs.targets[self.legs_done]), complex(self._progress.directions[0])
        detections = self._site.sensing.in_frame(self._frame, position)
        return Snapshot(self.stamp, position, target, direction, speed, detections)

    def is_usable(self, decision: Decision) -> bool:
        """An answer to this frame is, unless it is a fault, or this is a look and the action was drawn earlier."""
        drawn_now = decision.basis is not None and decision.basis.stamp == self.stamp
        return not decision.fault and (drawn_now or not self.at_look)

    def step(self, go: bool) -> None:
        """On to the next frame. `go` counts if this one is a look."""
        if self.at_look:
            seen = self.snapshot()
            time = self._frame * self._site.world.frame_seconds
            seconds = self._progress.advance(_ONLY_LEG, np.array([go]))[0]
            self._looks.append((self.legs_done, time, seen.position, len(seen.detections.ids), go, 0, 0, seconds))
        self._frame += 1
        self.stamp += self._period
        if not len(self._progress.under_way(_ONLY_LEG)):
            self.legs_done += 1
            if not self.finished:
                self._begin_leg()

    def run(self) -> IdealRun:
        """Once it has finished."""
        return IdealRun(self._site, self._legs, Looks(*map(np.array, zip(*self._looks, strict=True))))

    def _begin_leg(self) -> None:
        leg = self._legs.only(slice(self.legs_done, self.legs_done + 1))
        self._progress = LegProgress(self._site.world, leg, self._window)
        self.rewind()
