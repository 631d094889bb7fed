"""The generic world on the robot: observations come from outside, and no speed is known."""

from deepdecs_ros.bundle.kind import WorldKind


class GenericKind(WorldKind):
    name = "generic"
