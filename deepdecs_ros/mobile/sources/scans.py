"""A LaserScan. It lists nobody: its tracker finds the people in it."""

import dataclasses
import math
from typing import Any

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.lidar.driver import NO_RETURN, Beams, Lidar
from deepdecs_ros.mobile.lidar.scan import Scans, angle_between
from deepdecs_ros.mobile.lidar.tracker import ScanTracker
from deepdecs_ros.mobile.odometry import Motion, Pose
from deepdecs_ros.mobile.sources.base import Detections, Source
from deepdecs_ros.mobile.tracker import Tracker
from deepdecs_ros.mobile.world import World

#: The lidars are worse than the study's below this share of its field of view, range or resolution.
_LEAST_SHARE = 0.9
_MAX_LIDARS = 8
_FORGOTTEN_NANOSECONDS = 2_000_000_000


class ScanSource(Source):
    """For a bundle whose study saw through a lidar. Each frame_id is a lidar of its own."""

    TYPES = ("sensor_msgs/msg/LaserScan",)
    TOPIC = "scan"

    def __init__(self, world: World, no_return: str = "") -> None:
        """`no_return` overrides the study's."""
        super().__init__()
        self._world = world
        self._sensor = dataclasses.replace(world.sensor, no_return=no_return or world.sensor.no_return)
        if self._sensor.no_return not in NO_RETURN:
            raise InputError(f"no_return is '{no_return}'; it must be one of {', '.join(NO_RETURN)}")
        self._lidars: dict[str, Lidar] = {}
        self._latest: dict[str, tuple[Motion, Scans]] = {}

    def read(self, message: Any) -> Detections:
        detections = Detections.of(message.header, [], None)._replace(beams=Beams.of(message))
        if not detections.frame:
            raise InputError("the scan has no frame_id")
        return detections

    def is_empty(self, detections: Detections) -> bool:
        return False

    def tracker(self, world: World) -> Tracker:
        return ScanTracker(world)

    def readings(self, detections: Detections, pose: Pose, robot: Motion) -> Scans:
        assert detections.beams, "they were read by this source"
        frame = detections.frame
        if frame not in self._lidars:
            if len(self._lidars) == _MAX_LIDARS:
                self._lidars, self._latest = {}, {}
            self._lidars[frame] = Lidar(self._world.shape, self._sensor)
        scans = self._lidars[frame].scans(detections.beams, pose, robot)
        if self._sensor.no_return != "inf" and self._sensor.field_of_view < 360:
            # Such a driver sends the same for a cropped sector as for an empty one, so only the study can tell.
            bearings = angle_between(scans.first_angles + scans.step * np.arange(scans.beams), np.array(robot.heading))
            scans.ranges[(scans.ranges == np.inf) & (bearings > math.radians(self._sensor.field_of_view / 2))] = 0
        self._latest[frame] = (robot, scans)
        return scans

    def breaches(self) -> list[str]:
        """Each way in which the lidars together see less than the study's did."""
        if not self._latest:
            return [f"no scans on {self.TOPIC} (the study's sensor was a lidar)"]
        sensor, current = self._world.sensor, self._current()
        bearings = np.radians(np.arange(0.5, sensor.field_of_view) - sensor.field_of_view / 2)
        is_covered = (self._ranges_towards(bearings) > 0).any(axis=0)
        figures = (
            ("a view of {:.0f}° of the study's sector (limit {:.0f})", is_covered.sum(), sensor.field_of_view),
            ("a range of {:.3g} m (limit {:.3g})", min(scans.range_max for _, scans in current), sensor.range),
            (
                "{:.2g} beams a degree (limit {:.2g})",
                min(math.radians(1) / one.step for _, one in current),
                sensor.scan,
            ),
        )
        limits = ((words, seen, _LEAST_SHARE * (studied or 0)) for words, seen, studied in figures)
        worse = ["scans with " + words.format(seen, limit) for words, seen, limit in limits if seen < limit]
        return [*worse, *filter(None, (lidar.decoder.warning for lidar in self._lidars.values()))]

    def _current(self) -> list[tuple[Motion, Scans]]:
        newest = max(robot.stamp for robot, _ in self._latest.values())
        return [one for one in self._latest.values() if newest - one[0].stamp < _FORGOTTEN_NANOSECONDS]

    def _ranges_towards(self, bearings: Array) -> Array:
        """(lidars, bearings), from the robot's heading."""
        return np.array([scans.ranges_towards(robot.heading + bearings) for robot, scans in self._current()])
