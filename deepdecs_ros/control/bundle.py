"""The documented home of `Bundle` for programs on the robot."""

from deepdecs_ros.bundle.contents import Bundle

__all__ = ["Bundle"]
