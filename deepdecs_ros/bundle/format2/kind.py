"""The ideal robot at run time."""

from collections.abc import Collection

from deepdecs_ros.mobile.crowd_kind import CrowdKind
from deepdecs_ros.perception.perceiver import Perceiver
from deepdecs_ros.perception.sets import SetPerceiver


class IdealCrowdKind(CrowdKind):
    name = "crowd"

    @classmethod
    def quantities(cls) -> Collection[str]:
        return ("contact", "extra_time")

    def perceiver(self, stored: Perceiver) -> Perceiver:
        return SetPerceiver.of(stored)
