"""The robot that brakes, at run time."""

from collections.abc import Collection

from deepdecs_ros.mobile.crowd_kind import CrowdKind
from deepdecs_ros.mobile.plan_perceiver import PlanPerceiver
from deepdecs_ros.perception.perceiver import Perceiver


class BrakingCrowdKind(CrowdKind):
    name = "braking"
    observer = "deepdecs_ros.nodes.braking_observer:BrakingCrowdObserver"

    @classmethod
    def quantities(cls) -> Collection[str]:
        return ("at_fault", "hard", "any_contact", "extra_time", "stops")

    def perceiver(self, stored: Perceiver) -> Perceiver:
        return PlanPerceiver.of(stored)
