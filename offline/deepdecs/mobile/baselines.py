"""The baselines that a controller has to beat.

The Nav2 baselines are our model of its collision monitor, which acts on a raw scan and so on shins and walls.
`python -m benchmarks nav2` compares the model with the real one.
"""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, ClassVar

import numpy as np
import yaml
from scipy.spatial import KDTree

from deepdecs.mobile.rollouts import Choice, View
from deepdecs.mobile.sensor_models import Discs, shins_of
from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.footprint import Footprint
from deepdecs_ros.mobile.motion import motion_of
from deepdecs_ros.mobile.paths import along_arc
from deepdecs_ros.mobile.scenes import closest_approach
from deepdecs_ros.mobile.walls import Walls
from deepdecs_ros.mobile.world import AT_FAULT_SPEED, World

_PARAMETERS_HEADING = """\
# For Nav2's collision monitor from Jazzy on. Humble takes a polygon's points as one flat list of numbers.
# Change the frames and topics if yours differ.
"""
#: Metres between the points that stand for a wall.
_WALL_SPACING = 0.1


@dataclass(frozen=True)
class Rule(ABC):
    """A policy with one `setting` in metres. The larger it is, the more careful the rule."""

    name: ClassVar[str]
    setting_name: ClassVar[str]
    #: A zone is checked on every frame of the sensor. A rule that plans ahead looks as often as the controller.
    checks_every_frame: ClassVar[bool] = True
    needs_tracks: ClassVar[bool] = False

    world: World
    setting: float

    @classmethod
    @abstractmethod
    def settings(cls, world: World) -> list[float]:
        """A few, in rising order, that span what anyone would use."""

    @abstractmethod
    def shares(self, view: View) -> Array:
        """(looks,) of the asked speed."""

    @abstractmethod
    def describe(self) -> str:
        """What it does, as a sentence."""

    def nav2_polygons(self) -> dict[str, dict[str, Any]]:
        """The same for Nav2's collision monitor, by name; nothing if that cannot do it."""
        return {}

    def __call__(self, view: View) -> Choice:
        return Choice(self.shares(view))


def nav2_parameters(polygons: Mapping[str, Any]) -> str:
    """A whole parameter file for the collision monitor."""
    parameters = {
        "base_frame_id": "base_link",
        "odom_frame_id": "odom",
        "cmd_vel_in_topic": "cmd_vel_smoothed",
        "cmd_vel_out_topic": "cmd_vel",
        "source_timeout": 1.0,
        "observation_sources": ["scan"],
        "scan": {"type": "scan", "topic": "scan"},
        "polygons": list(polygons),
        **polygons,
    }
    content = {"collision_monitor": {"ros__parameters": parameters}}
    return _PARAMETERS_HEADING + yaml.safe_dump(content, sort_keys=False, width=2000)


def scanned(view: View, reach: float) -> Discs:
    """The shins and points of walls that come within `reach` of each robot, in its frame.

    Occlusion is left out: whatever hides something in a zone is in that zone too.
    """
    origins, parts = view.arcs.origins, [shins_of(view.timetable, view.present)]
    if view.world.walls:
        points, tree = _wall_points(view.world.walls)
        pairs = KDTree(_xy(origins)).sparse_distance_matrix(tree, reach, output_type="ndarray")
        parts.append(Discs(pairs["i"], points[pairs["j"]], np.full(len(pairs), 1e-6)))
    scenes, centres, radii = map(np.concatenate, zip(*parts, strict=True))
    centres = (centres - origins[scenes]) * view.arcs.directions[scenes].conj()
    is_seen = np.abs(centres) < np.minimum(reach + radii, view.world.sensor.range)
    if view.world.sensor.field_of_view < 360:
        is_seen[is_seen] = ~view.world.sensor.is_out_of_view(centres[is_seen])
    return Discs(scenes[is_seen], centres[is_seen], radii[is_seen])


@lru_cache(maxsize=1)
def _wall_points(walls: Walls) -> tuple[Array, KDTree]:
    points = walls.points(_WALL_SPACING)
    return points, KDTree(_xy(points))


def _xy(points: Array) -> Array:
    return np.column_stack([points.real, points.imag])


@dataclass(frozen=True)
class Box:
    """A zone from the robot's centre forwards."""

    length: float
    half_width: float

    @classmethod
    def around(cls, world: World, ahead: float, aside: float) -> "Box":
        """These metres beyond the footprint, to the centimetre, as its parameters are written out."""
        outline = world.shape.outline.points
        return cls(round(float(outline.real.max() + ahead), 2), round(float(np.abs(outline.imag).max() + aside), 2))

    def is_occupied(self, view: View) -> Array:
        """(looks,): whether a shin or a wall reaches into it."""
        scenes, centres, radii = scanned(view, abs(complex(self.length, self.half_width)))
        ahead = np.maximum(np.abs(centres.real - self.length / 2) - self.length / 2, 0)
        aside = np.maximum(np.abs(centres.imag) - self.half_width, 0)
        return np.bincount(scenes[np.hypot(ahead, aside) < radii], minlength=len(view.legs)) > 0

    def describe(self) -> str:
        return f"a box {self.length:.2f} m long and {2 * self.half_width:.2f} m wide"

    def polygon(self, action: str) -> dict[str, Any]:
        front, side = self.length, self.half_width
        corners = [[front, side], [front, -side], [0.0, -side], [0.0, side]]
        return {"type": "polygon", "points": str(corners), "action_type": action}


#: People cross from the side, so a zone grows sideways too: by this much for each metre ahead.
_WIDENING = 0.5


class Nav2Stop(Rule):
    """Nav2's stop behaviour: no motion while anything is inside a zone."""

    name, setting_name = "Nav2 stop", "room ahead"

    @classmethod
    def settings(cls, world: World) -> list[float]:
        return [factor * (world.stopping_distance + world.agent_radius) for factor in (0.5, 1.2, 2.0, 3.0)]

    def shares(self, view: View) -> Array:
        return np.where(zone(self.world, self.setting).is_occupied(view), 0.0, 1.0)

    def describe(self) -> str:
        return f"Stops while anyone is in {zone(self.world, self.setting).describe()}."

    def nav2_polygons(self) -> dict[str, dict[str, Any]]:
        return {"Stop": zone(self.world, self.setting).polygon("stop")}


def zone(world: World, room_ahead: float) -> Box:
    return Box.around(world, room_ahead, _WIDENING * room_ahead)


_SLOWDOWN_RATIO = 0.3
#: Of the room ahead, for the stop zone beyond what the slowed robot needs to stop in.
_INNER_SHARE = 0.25


class Nav2Slowdown(Nav2Stop):
    """Nav2's slowdown behaviour. Alone it would drive on through people, so it holds a stop zone too."""

    name = "Nav2 slowdown"

    @property
    def _zones(self) -> tuple[Box, Box]:
        """For slowing down, and for stopping."""
        slowed = dataclasses.replace(self.world, speed=_SLOWDOWN_RATIO * self.world.speed)
        return zone(self.world, self.setting), zone(self.world, slowed.stopping_distance + _INNER_SHARE * self.setting)

    def shares(self, view: View) -> Array:
        slows, stops = (one.is_occupied(view) for one in self._zones)
        return np.select([stops, slows], [0.0, _SLOWDOWN_RATIO], 1.0)

    def describe(self) -> str:
        outer, inner = (one.describe() for one in self._zones)
        return f"Slows to {100 * _SLOWDOWN_RATIO:g} % while anyone is in {outer}, and stops for {inner}."

    def nav2_polygons(self) -> dict[str, dict[str, Any]]:
        outer, inner = self._zones
        return {"Stop": inner.polygon("stop"), "Slow": {**outer.polygon("slowdown"), "slowdown_ratio": _SLOWDOWN_RATIO}}


_TIME_BEFORE_COLLISION, _STEP = 2.0, 0.1
_APPROACH_TIMES = np.arange(0, _TIME_BEFORE_COLLISION + _STEP / 2, _STEP)


class Nav2Approach(Rule):
    """Nav2's approach behaviour: the command is scaled by the time to collision, with everyone taken to stand still."""

    name, setting_name = "Nav2 approach", "padding"

    @classmethod
    def settings(cls, world: World) -> list[float]:
        return [0.0, 0.05, 0.12, 0.25] if world.walls else [0.0, 0.25, 0.55, 1.0]  # more would close the doors

    @cached_property
    def _footprint(self) -> Footprint:
        """Padded as Nav2 pads it, and to the centimetre."""
        if not self.world.footprint:
            return Footprint(radius=round(float(self.world.radius + self.setting), 2))
        corners = np.array(self.world.footprint)
        return Footprint.polygon((corners + self.setting * np.sign(corners)).round(2).tolist())

    def shares(self, view: View) -> Array:
        arcs, radius = view.arcs, self._footprint.circumscribed_radius
        seen = scanned(view, radius + arcs.speeds.max() * _TIME_BEFORE_COLLISION)
        # Only what is near the arc's circle can be met. This form of the distance holds for a straight line too.
        bent = seen.centres * arcs.curvatures[seen.scenes]
        off_arc = np.abs((bent * seen.centres.conj()).real - 2 * seen.centres.imag) / (np.abs(bent - 1j) + 1)
        scenes, centres, radii = (field[off_arc < radius + seen.radii] for field in seen)
        robot, headings = along_arc(arcs.speeds[:, None] * _APPROACH_TIMES, arcs.curvatures[:, None])
        meets = self._footprint.clearance((centres[:, None] - robot[scenes]) * headings[scenes].conj()) < radii[:, None]
        # The time that counts is that of the last step which was free.
        free_for = np.where(
            meets.any(axis=1), _APPROACH_TIMES[np.maximum(meets.argmax(axis=1) - 1, 0)], _TIME_BEFORE_COLLISION
        )
        shares = np.ones(len(view.legs))
        np.minimum.at(shares, scenes, free_for / _TIME_BEFORE_COLLISION)
        return shares

    def describe(self) -> str:
        return (
            f"Slows so that its footprint, padded by {self.setting:.2f} m, stays "
            f"{_TIME_BEFORE_COLLISION:g} s from anyone, as if they stood still."
        )

    def nav2_polygons(self) -> dict[str, dict[str, Any]]:
        timing = {"time_before_collision": _TIME_BEFORE_COLLISION, "simulation_time_step": _STEP}
        corners = [[corner.real, corner.imag] for corner in self._footprint.corners]
        circle = {"type": "circle", "radius": self._footprint.radius}
        shape = {"type": "polygon", "points": str(corners)} if corners else circle
        return {"Approach": {**shape, "action_type": "approach", **timing}}


class ProtectiveField(Rule):
    """As safety scanners' manuals size it: the stopping distance after one frame, and a supplement all round."""

    name, setting_name = "protective field", "supplement"

    @classmethod
    def settings(cls, world: World) -> list[float]:
        return [0.0, 0.3, 0.7, 1.3]

    @property
    def _stopping_distance(self) -> float:
        return self.world.speed * self.world.frame_seconds + self.world.stopping_distance

    @property
    def _field(self) -> Box:
        return Box.around(self.world, self._stopping_distance + self.setting, self.setting)

    def shares(self, view: View) -> Array:
        return np.where(self._field.is_occupied(view), 0.0, 1.0)

    def describe(self) -> str:
        return (
            f"Stops while anyone is in {self._field.describe()}: a stopping distance of "
            f"{self._stopping_distance:.2f} m, and a supplement of {self.setting:.2f} m."
        )

    def nav2_polygons(self) -> dict[str, dict[str, Any]]:
        return {"Field": self._field.polygon("stop")}


_SHARES = np.array([1.0, 0.5, 0.0])
_HORIZON = 3.0
_TIMES = np.linspace(0, _HORIZON, 16)
#: In metres: a gap counts as wider by the first for each second ahead, and as narrower by the second.
_LEEWAY_A_SECOND, _COST_OF_CLOSING_IN = 0.2, 0.3


class Yielding(Rule):
    """The fastest of full speed, half speed and none that keeps clear of people at constant velocity, or the clearest.

    Gaps further ahead count for less, since it will look again. A gap counts as narrower while the robot closes in,
    or it would squeeze past people at speed for a few centimetres more.
    """

    name, setting_name = "yield", "margin"
    checks_every_frame, needs_tracks = False, True

    @classmethod
    def settings(cls, world: World) -> list[float]:
        return [0.1, 0.35, 0.7, 1.3]

    def shares(self, view: View) -> Array:
        wanted, scenes = self.world.reach + self.setting, view.people.scenes
        to_robot = view.arcs.directions[scenes].conj()
        places = (view.people.recent_positions - view.arcs.origins[scenes]) * to_robot
        velocities = view.people.recent_velocities * to_robot
        near = closest_approach(places, velocities, _HORIZON)[0] < wanted + view.arcs.speeds[scenes] * _HORIZON
        robot, headings, speeds = _paths(view, scenes[near])

        # These are (people, shares, times), and then (people, shares, stretches between two times).
        apart = (places[near, None] + velocities[near, None] * _TIMES)[:, None] - robot
        closes_in = speeds * (apart * headings.conj()).real > AT_FAULT_SPEED * np.abs(apart)
        gaps = closest_approach(apart[..., :-1], np.diff(apart), 1.0)[0] + _LEEWAY_A_SECOND * _TIMES[:-1]
        gaps -= _COST_OF_CLOSING_IN * (closes_in[..., :-1] & (gaps < wanted))

        clearance = np.full((len(view.legs), len(_SHARES)), wanted)
        np.minimum.at(clearance, scenes[near], gaps.min(axis=-1))
        return np.asarray(_SHARES[clearance.argmax(axis=1)])

    def describe(self) -> str:
        return (
            f"Takes the fastest of full speed, half speed and none that keeps {self.setting:.2f} m clear of everyone "
            f"for {_HORIZON:g} s, if they go on as they are. Failing that, it takes the one that keeps clearest."
        )


def _paths(view: View, scenes: Array) -> tuple[Array, Array, Array]:
    """The places, headings and speeds (scenes, shares, times) of these scenes' robots, each in its own frame."""
    motion, arcs, velocity_state = motion_of(view.world), view.arcs.only(scenes), view.velocity_state.only(scenes)
    wishes, committed = arcs.speeds[:, None, None] * _SHARES[:, None], motion.committed(velocity_state)[:, None, None]
    speeds, _ = motion.under(
        wishes, committed, velocity_state.orders[:, :1, None], np.maximum(_TIMES - motion.latency, 0)
    )
    metres = (np.cumsum(speeds, axis=-1) - (speeds + speeds[..., :1]) / 2) * _TIMES[1]  # by the trapezoid rule
    return *along_arc(metres, arcs.curvatures[:, None, None]), speeds


RULES: tuple[type[Rule], ...] = (Nav2Stop, Nav2Slowdown, Nav2Approach, ProtectiveField, Yielding)
