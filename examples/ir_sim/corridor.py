"""One trip in ir-sim: down a corridor and through a doorway, among people who stand and walk. It knows no ROS."""

import cmath
import math
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import irsim
import numpy as np
from shapely import LineString, Point, union_all

from deepdecs_ros.mobile.world import World
from examples.ir_sim.planner import TURN_RATE, Planner

#: As in corridor.yaml.
STEP_SECONDS = 0.1
_DOOR, _GOAL = 8 + 0j, 11 + 0j
_STANDING, _WALKING = 2, 3
_LONGEST_TRIP = 8  # times what it takes at full speed
_TORSO_RADIUS = 0.2
_TURN_ACCELERATION = 3.0
_GOAL_TOLERANCE = 0.25
#: ir-sim's social force, with walls that push so little that people get through the doorway.
_GIVING_WAY = {"name": "sfm", "force_factor_obstacle": 3.0, "sigma_obstacle": 0.15, "safety_radius": 0.15}


class Sensed(NamedTuple):
    """What the robot publishes in one step."""

    position: complex
    heading: float
    speed: float
    turn_rate: float
    people: list[complex]  # in its own frame


#: A speed and a turn rate.
Velocity = tuple[float, float]
#: From what is sensed and what the planner asks for, to what the wheels are told.
Gate = Callable[[Sensed, Velocity], Velocity]


class Outcome(NamedTuple):
    arrived: bool
    seconds: float
    touched: bool  # a person
    impact: float  # the highest speed towards a person as a contact began
    touched_a_wall: bool


def no_gate(sensed: Sensed, asked: Velocity) -> Velocity:
    return asked


class Corridor:
    """The robot is `world`'s: its size, speed, latency, braking and detector. `seed` places the people."""

    def __init__(self, world: World, seed: int, *, show: bool = False) -> None:
        self._world, self._show = world, show
        self._random = np.random.default_rng(seed)
        scene = str(Path(__file__).with_suffix(".yaml"))
        self._env = irsim.make(scene, headless=not show, log_level="ERROR", seed=seed)
        self._walls = list(self._env.obstacle_list)
        self._robot = self._make_robot()
        self._people = [*map(self._make_stander, range(_STANDING)), *map(self._make_walker, range(_WALKING))]
        self._env.add_objects([self._robot, *self._people])
        walls = union_all([wall.geometry for wall in self._walls])
        self._planner = Planner(walls, _GOAL, world)
        self._in_transit = deque([(0.0, 0.0)] * round(world.latency / STEP_SECONDS))

    def drive(self, gate: Gate) -> Outcome:
        env, robot = self._env, self._robot
        touching: list[Any] = []
        touched, impacts = [], [0.0]
        while not robot.arrive and env.time < _LONGEST_TRIP * abs(_GOAL) / self._world.speed:
            sensed = self._sense()
            env.step(self._wheels(gate(sensed, self._plan(sensed))), robot.id)
            impacts += [
                self._speed_towards(one) for one in robot.collision_obj if one in self._people and one not in touching
            ]
            touching = robot.collision_obj
            touched += touching
            if self._show:
                env.render(0.01)
        people, walls = (any(one in touched for one in kind) for kind in (self._people, self._walls))
        outcome = Outcome(bool(robot.arrive), float(env.time), people, max(impacts), walls)
        env.end(0)
        return outcome

    def _plan(self, sensed: Sensed) -> Velocity:
        people = [sensed.position + place * cmath.rect(1, sensed.heading) for place in sensed.people]
        return self._planner.command(sensed.position, sensed.heading, people)

    def _wheels(self, told: Velocity) -> Any:
        """ir-sim has one limit for speeding up and for braking, and no latency."""
        self._in_transit.append(told)
        speed, turn_rate = self._in_transit.popleft()
        most = self._robot.velocity[0, 0] + (self._world.acceleration or math.inf) * STEP_SECONDS
        return np.array([[min(speed, most)], [turn_rate]])

    def _sense(self) -> Sensed:
        sensor, position, heading = self._world.sensor, _place(self._robot), float(self._robot.state[2, 0])
        people = []
        for person in self._people:
            place = (_place(person) - position) / cmath.rect(1, heading)
            in_view = abs(place) <= sensor.range and math.degrees(abs(cmath.phase(place))) <= sensor.field_of_view / 2
            if in_view and not self._is_hidden(person) and self._random.random() >= sensor.dropouts:
                people.append(place + complex(*self._random.normal(0, sensor.noise, 2)))
        speed, turn_rate = map(float, self._robot.velocity.flat)
        return Sensed(position, heading, speed, turn_rate, people)

    def _is_hidden(self, person: Any) -> bool:
        sight = LineString([_pair(_place(self._robot)), _pair(_place(person))])
        others = [other for other in self._people if other is not person and self._world.sensor.occlusion]
        return any(sight.intersects(wall.geometry) for wall in self._walls) or any(
            sight.distance(Point(_pair(_place(other)))) < _TORSO_RADIUS for other in others
        )

    def _speed_towards(self, person: Any) -> float:
        bearing = cmath.phase(_place(person) - _place(self._robot)) - self._robot.state[2, 0]
        return float(self._robot.velocity[0, 0] * math.cos(bearing))

    def _make_robot(self) -> Any:
        world = self._world
        return self._env.create_robot(
            kinematics={"name": "diff"},
            shape={"name": "circle", "radius": world.radius},
            state=[0, 0, 0],
            goal=[*_pair(_GOAL), 0],
            goal_threshold=_GOAL_TOLERANCE,
            vel_min=[0, -TURN_RATE],
            vel_max=[world.speed, TURN_RATE],
            acce=[world.deceleration or math.inf, _TURN_ACCELERATION],
        )

    def _make_stander(self, number: int) -> Any:
        """One after the other along the corridor, so that there is always a way round."""
        place = [2 + 2.5 * number + self._random.uniform(0, 1), self._random.uniform(-1.1, 1.1), 0]
        return self._env.create_obstacle(shape=self._disc(), state=place, static=True, color="gray")

    def _make_walker(self, number: int) -> Any:
        """The first walks ahead of the robot, and the others come towards it through the doorway."""
        uniform = self._random.uniform
        start, end = (1.0, 17.0) if number == 0 else (7.5 + 2.5 * number + uniform(0, 1.5), -6.0)
        pace = uniform(0.5, 1.3)
        return self._env.create_obstacle(
            kinematics={"name": "omni"},
            shape=self._disc(),
            state=[start, uniform(-1, 1), 0],
            goal=[[*_pair(_DOOR), 0], [end, uniform(-1, 1), 0]],
            goal_threshold=0.5,
            vel_min=[-pace, -pace],
            vel_max=[pace, pace],
            behavior=_GIVING_WAY | {"vmax": pace},
            color="orange",
        )

    def _disc(self) -> dict[str, Any]:
        return {"name": "circle", "radius": self._world.agent_radius}


def _place(body: Any) -> complex:
    return complex(body.state[0, 0], body.state[1, 0])


def _pair(place: complex) -> tuple[float, float]:
    return place.real, place.imag
