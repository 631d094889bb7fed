"""What the crowd's robots share at run time."""

from typing import TYPE_CHECKING

from deepdecs_ros.robot.world import World
from deepdecs_ros.worlds.interface import WorldKind

if TYPE_CHECKING:
    from deepdecs_ros.worlds.verdict import Tally, Verdict


class CrowdKind(WorldKind):
    """A robot adds its `name`, `quantities` and `perceiver`."""

    observer = "deepdecs_ros.nodes.crowd_observer:CrowdObserver"
    player = "deepdecs_ros.nodes.crowd_player:CrowdPlayer"
    monitor = "deepdecs_ros.worlds.crowd.monitor.legs:LegMonitor"
    node_legs = 100  # each takes some fifty frames

    @property
    def world(self) -> World:
        assert self.bundle.world, "only a bundle with a world is claimed for the crowd"
        return self.bundle.world

    @property
    def top_speed(self) -> float:
        return self.world.speed

    def judge(self, tally: "Tally") -> "Verdict":
        from deepdecs_ros.worlds.crowd.verdict import judge_site

        return judge_site(self.bundle, tally)
