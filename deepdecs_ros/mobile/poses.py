"""Where one frame lies in another, in three dimensions: a camera's frame is not upright."""

import math
from typing import Any, NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError


class Pose(NamedTuple):
    """Of a frame in its parent."""

    rotation: Array  # (3, 3)
    translation: Array  # (3,)

    @classmethod
    def of(cls, position: Any, orientation: Any) -> "Pose":
        """From a message's point and quaternion. A quaternion of zeros is no rotation, as in RViz."""
        x, y, z, w = orientation.x, orientation.y, orientation.z, orientation.w
        if not math.isfinite(position.x + position.y + position.z + x + y + z + w):
            raise InputError("a pose holds NaN or infinity")
        # Rodrigues' formula for a quaternion of any length. `cross` takes v to (x, y, z) × v.
        cross = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
        squared_length = x * x + y * y + z * z + w * w or 1.0
        rotation = np.eye(3) + 2 * (w * cross + cross @ cross) / squared_length
        return cls(rotation, np.array([position.x, position.y, position.z]))

    @classmethod
    def from_angles(cls, x: float, y: float, z: float, roll: float, pitch: float, yaw: float) -> "Pose":
        """As in a URDF's origin: turned about the fixed x, then y, then z."""
        rotation = np.eye(3)
        for angle, (first, second) in ((roll, (1, 2)), (pitch, (2, 0)), (yaw, (0, 1))):
            turn = np.eye(3)
            turn[first, first] = turn[second, second] = math.cos(angle)
            turn[second, first], turn[first, second] = math.sin(angle), -math.sin(angle)
            rotation = turn @ rotation
        return cls(rotation, np.array([x, y, z], dtype=float))

    @classmethod
    def in_plane(cls, position: complex, heading: float) -> "Pose":
        cosine, sine = math.cos(heading), math.sin(heading)
        rotation = np.array([[cosine, -sine, 0.0], [sine, cosine, 0.0], [0.0, 0.0, 1.0]])
        return cls(rotation, np.array([position.real, position.imag, 0.0]))

    def then(self, child: "Pose") -> "Pose":
        """The pose of a frame that lies at `child` in this one."""
        return Pose(self.rotation @ child.rotation, self.apply(child.translation))

    def apply(self, points: Array) -> Array:
        """(n, 3) in this frame → (n, 3) in its parent."""
        return np.asarray(points @ self.rotation.T + self.translation)
