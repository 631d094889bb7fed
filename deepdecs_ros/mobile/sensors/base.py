"""What every kind of sensor is."""

from typing import Any

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.courses import Courses
from deepdecs_ros.mobile.scenes import Stances
from deepdecs_ros.mobile.timetable import Present, Timetable
from deepdecs_ros.mobile.tracker import Tracker
from deepdecs_ros.mobile.world import World


class SensorModel:
    """Made anew for each batch of legs, which are its scenes. `courses` are what their robots drive."""

    def __init__(self, world: World, timetable: Timetable, courses: Courses, random: np.random.Generator) -> None:
        self.world, self.timetable, self.random = world, timetable, random

    def tracker(self) -> Tracker:
        """A new one, of the kind that the features node runs on such readings."""
        raise NotImplementedError

    def read(self, robots: Stances, present: Present) -> Any:
        """The next frame of every scene, as its tracker takes it."""
        raise NotImplementedError

    def keep(self, scenes: Array) -> None:
        """Go on with only the scenes for which `scenes` is true, numbered anew."""
