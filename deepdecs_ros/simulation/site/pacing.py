"""A site's legs one frame at a time, as a robot's sensors would give them, for the simulation node.

The legs lie anywhere in the recording, so the node has a clock of its own, which jumps ahead between them. Each leg
begins with the robot standing for a tracker's window. That is a whole number of looks, so that the controller, which
draws on the first frame after the jump, also draws on each of the leg's looks.
"""

import math
from typing import NamedTuple

import numpy as np

from deepdecs_ros.control.records import Decision
from deepdecs_ros.simulation.site.driving import Looks, Progress
from deepdecs_ros.simulation.site.run import Run
from deepdecs_ros.simulation.site.sensing import Detections
from deepdecs_ros.simulation.site.site import Site

_SECOND = 1_000_000_000


class Snapshot(NamedTuple):
    stamp: int  # nanoseconds on the node's clock
    position: complex
    direction: complex
    speed: float
    detections: Detections


class SitePace:
    def __init__(self, site: Site, count: int) -> None:
        self._site, self._legs = site, site.legs(count)
        world, self._window = site.world, site.sensing.window
        self._period = round(world.frame_seconds * _SECOND)
        self._warm_up = math.ceil((self._window - 1) / world.frames_per_look) * world.frames_per_look
        self.legs_done, self._stamp = 0, 0
        self._looks: list[Looks] = []
        self.restart_leg()

    @property
    def finished(self) -> bool:
        return self.legs_done == self._legs.count

    def restart_leg(self) -> None:
        """Begin the current leg again. After a lost message or a fault, the nodes' memory is not what it should be."""
        leg = self._legs.only(slice(self.legs_done, self.legs_done + 1))
        self._progress = Progress(self._site.world, leg, self._window)
        self._frame, self._speed = int(leg.ready[0]) - self._warm_up, 0.0
        self._stamp += 2 * self._warm_up * self._period
        self._looks_of_leg: list[Looks] = []

    def snapshot(self) -> Snapshot:
        # The leg's progress stands at its next look, and its trail tells where the robot is until then.
        frames_to_look = min(int(self._progress.frames[0]) - self._frame, self._progress.trails.shape[1] - 1)
        position, direction = complex(self._progress.trails[0, frames_to_look]), complex(self._progress.directions[0])
        detections = self._site.sensing.in_frame(self._frame, position)
        return Snapshot(self._stamp, position, direction, self._speed, detections)

    def answers(self, decision: Decision) -> bool:
        return decision.stamp == self._stamp

    def is_usable(self, decision: Decision) -> bool:
        """An answer is, unless it is a fault, or the frame is a look and the action was drawn at another."""
        is_look = self._frame == self._progress.frames[0]
        return not decision.fault and not (is_look and (decision.basis is None or decision.basis.stamp != self._stamp))

    def step(self, go: bool) -> None:
        """On to the next frame. `go` counts if this one is a look."""
        progress, world, only_leg = self._progress, self._site.world, np.array([0])
        if self._frame == progress.frames[0]:
            before = self.snapshot()
            seconds = progress.advance(only_leg, np.array([go]))[0]
            time, people = self._frame * world.frame_seconds, len(before.detections.ids)
            fields = (self.legs_done, time, before.position, people, go, 0, 0, seconds)
            self._looks_of_leg.append(Looks(*(np.array([value]) for value in fields)))
            self._speed = world.speed * go
        self._frame += 1
        self._stamp += self._period
        if not len(progress.under_way(only_leg)):
            self._looks += self._looks_of_leg
            self.legs_done += 1
            if not self.finished:
                self.restart_leg()

    def run(self) -> Run:
        return Run(self._site, self._legs, Looks(*map(np.concatenate, zip(*self._looks, strict=True))))
