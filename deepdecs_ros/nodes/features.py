"""odom, people, cmd_vel_in → observation, truth, view."""

from typing import ClassVar

from deepdecs_ros.nodes.base import ManagedNode, Setting
from deepdecs_ros.nodes.encounter_observer import EncounterObserver
from deepdecs_ros.nodes.format2_observer import Format2Observer
from deepdecs_ros.nodes.mobile_observer import MobileObserver
from deepdecs_ros.nodes.observer import BaseObserver
from deepdecs_ros.nodes.people import PEOPLE_SETTINGS, SENSOR_SETTINGS, LiveFrames, mounted_sensor
from deepdecs_ros.nodes.process import run


class FeatureNode(ManagedNode):
    """Turns what the robot publishes into the network's input. The bundle's world decides how."""

    NAME = "features"
    SETTINGS: ClassVar = {
        "bundle": Setting("", "Path of the bundle. Without one, the world is the paper's."),
        **SENSOR_SETTINGS,
        **PEOPLE_SETTINGS,
        "max_skew": Setting(0.1, "Seconds by which the two odometries' stamps may differ.", (0.0, 10.0)),
        "goal_tolerance": Setting(0.25, "Metres from the goal at which it counts as reached.", (0.0, 10.0)),
    }

    def configure(self) -> None:
        self._bundle = self.load_bundle() if self.setting("bundle") else None
        self._mounted = mounted_sensor(self, self._bundle.world if self._bundle else None)

    def activate(self) -> None:
        bundle, frames = self._bundle, LiveFrames(self, self._mounted)
        self._observer: BaseObserver
        if bundle and bundle.world:
            self._observer = (Format2Observer if bundle.world.is_ideal else MobileObserver)(self, frames, bundle)
        else:
            self._observer = EncounterObserver(self, frames)

    def deactivate(self) -> None:
        self._observer.close()


def main() -> int:
    return run(FeatureNode)
