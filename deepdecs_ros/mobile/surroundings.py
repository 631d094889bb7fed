"""What the features node tells the gate of each frame, so that the gate can check every command against free space."""

from typing import NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.free_space import Hazard, Obstacles, Survey, View
from deepdecs_ros.mobile.odometry import Motion

_ROBOT_FIELDS, _VIEW_FIELDS, _OBSTACLE_FIELDS = 8, 8, 4


class Surroundings(NamedTuple):
    """Of one robot, in the fixed frame."""

    robot: Motion  # its stamp is the frame's
    survey: Survey
    greatest_risk: Hazard = Hazard.NONE  # what the network would slow down for

    def pack(self) -> Array:
        """All but the stamp, as one row of numbers: the robot, each view with its beams, and then the obstacles."""
        _, position, heading, velocity, turn_rate = self.robot
        views, (_, positions, margins, hazards) = self.survey
        robot = [position.real, position.imag, heading, velocity.real, velocity.imag, turn_rate]
        parts = [np.array([*robot, self.greatest_risk, len(views)])]
        for free, rows, (origin,), (first_angle,), *constants in views:
            parts += [np.array([origin.real, origin.imag, first_angle, *constants, free.shape[1]]), free[rows[0]]]
        return np.concatenate([*parts, np.array([positions.real, positions.imag, margins, hazards]).T.ravel()])

    @classmethod
    def unpack(cls, stamp: int, row: Array) -> "Surroundings":
        try:
            if np.isnan(row).any():
                raise ValueError("it holds NaN")
            x, y, heading, forwards, leftwards, turn_rate, risk, count = row[:_ROBOT_FIELDS].tolist()
            robot = Motion(stamp, complex(x, y), heading, complex(forwards, leftwards), turn_rate)
            views, row = [], row[_ROBOT_FIELDS:]
            for _ in range(int(count)):
                x, y, first_angle, *constants, beams = row[:_VIEW_FIELDS].tolist()
                end = _VIEW_FIELDS + int(beams)
                pose = np.array([complex(x, y)]), np.array([first_angle])
                views.append(View(row[_VIEW_FIELDS:end].reshape(1, int(beams)), np.zeros(1, int), *pose, *constants))
                row = row[end:]
            x, y, margins, hazards = row.reshape(-1, _OBSTACLE_FIELDS).T
            obstacles = Obstacles(np.zeros(len(x), dtype=np.int64), x + 1j * y, margins, hazards.astype(np.int8))
            return cls(robot, Survey(views, obstacles), Hazard(int(risk)))
        except (ValueError, OverflowError) as error:
            raise InputError(f"a message on free_space is malformed: {error}") from None
