"""What the crowd's robots share at run time."""

from typing import TYPE_CHECKING

from deepdecs_ros.bundle.kind import Assumed, WorldKind
from deepdecs_ros.mobile.tracking import Memory
from deepdecs_ros.mobile.world import World

if TYPE_CHECKING:
    from deepdecs_ros.sim.verdict import Tally, Verdict


class CrowdKind(WorldKind):
    """A robot adds its `name`, `quantities` and `perceiver`."""

    observer = "deepdecs_ros.nodes.crowd_observer:CrowdObserver"
    player = "deepdecs_ros.nodes.crowd_player:CrowdPlayer"
    monitor = "deepdecs_ros.monitors.legs.leg_monitor:LegMonitor"
    node_legs = 100  # each takes some fifty frames
    why_no_drift_test = (
        "among people, one look is much like the last, and the bundle's counts come from many controllers; "
        "the guarantee monitor watches this bundle"
    )

    @property
    def world(self) -> World:
        assert self.bundle.world, "only a bundle with a world is claimed for the crowd"
        return self.bundle.world

    @property
    def top_speed(self) -> float:
        return self.world.speed

    @property
    def assumed(self) -> Assumed:
        world = self.world
        return Assumed(
            world.acceleration, world.sensor.field_of_view, world.frame_seconds, world.patience, Memory.of(world)
        )

    def judge(self, tally: "Tally") -> "Verdict":
        from deepdecs_ros.sim.site_verdict import judge_site

        return judge_site(self.bundle, tally)
