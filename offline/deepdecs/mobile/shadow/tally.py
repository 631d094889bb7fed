"""What a replay is measured by: the time and distance held back, by the gate and by Nav2's approach behaviour."""

import cmath
import re
from collections import defaultdict
from dataclasses import dataclass, field, fields
from typing import NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.control.gate import NOTICEABLE, RAMP, SPEED_LIMIT, STARTING, ZERO, Output
from deepdecs_ros.control.status import State
from deepdecs_ros.mobile.commanded_arc import Command
from deepdecs_ros.mobile.footprint import Footprint
from deepdecs_ros.mobile.intake import Placed
from deepdecs_ros.mobile.observer import Observation
from deepdecs_ros.mobile.odometry import Motion
from deepdecs_ros.mobile.world import World

#: The approach polygon of nav2_bringup's parameters: time_before_collision, simulation_time_step and min_points.
APPROACH_SECONDS, _APPROACH_STEP, APPROACH_POINTS = 1.2, 0.1, 6
#: A detector's person is shown to it as a pair of shins: this many points, on a circle of these metres.
_SHINS = 0.16 * np.exp(1j * np.linspace(0, 2 * np.pi, 48, endpoint=False))
#: On a robot the nodes are running before the drive begins. So up to this many seconds of starting up do not count.
_START_UP = 2.0
#: Holds that are less than this many seconds apart are one intervention.
_SAME_INTERVENTION = 1.0
#: In m/s and rad/s. Slower motion is an odometry's noise.
_MOVING, _TURNING = 0.05, 0.05
#: The map takes a scan every so many seconds, in cells of so many metres. Cells double in size past the last figure.
_MAP_PERIOD, _MAP_CELL, _MAX_CELLS = 0.5, 0.05, 60_000
#: A picture reaches this many metres beyond the robot's stopping distance and body.
_PICTURE_MARGIN = 1.5
#: What the path shows at each frame.
IDLE, PASSING, SLOWED, STOPPED = range(4)


def approach_share(footprint: Footprint, points: Array, command: Command) -> float:
    """The share of a command that Nav2's collision monitor passes. `points` are in the robot's frame.

    It steps the footprint along the command, and scales that by the time until `min_points` lie inside.
    """
    points = points[np.abs(points) < footprint.circumscribed_radius + command.speed * (APPROACH_SECONDS + 0.2)]
    if len(points) < APPROACH_POINTS:
        return 1.0
    steps = np.arange(round(APPROACH_SECONDS / _APPROACH_STEP) + 1)
    headings = np.exp(1j * command.turn_rate * _APPROACH_STEP * steps)
    places = (np.cumsum(headings) - headings) * command.velocity * _APPROACH_STEP
    inside = (footprint.clearance((points - places[:, None]) / headings[:, None]) < 0).sum(axis=1)
    hits = np.flatnonzero(inside >= APPROACH_POINTS)
    # The time that counts is that of the last step which was free.
    return max(int(hits[0]) - 1, 0) * _APPROACH_STEP / APPROACH_SECONDS if len(hits) else 1.0


@dataclass
class Holds:
    """Of one safety filter, while the robot was asked to drive."""

    slowed: float = 0.0  # seconds
    stopped: float = 0.0
    stops: int = 0
    metres: float = 0.0  # that passed

    def __add__(self, other: "Holds") -> "Holds":
        return Holds(*(getattr(self, one.name) + getattr(other, one.name) for one in fields(self)))

    def add(self, seconds: float, speed: float, share: float, earlier_share: float) -> None:
        self.slowed += seconds * (0 < share < NOTICEABLE)
        self.stopped += seconds * (share == 0)
        self.stops += share == 0 and earlier_share > 0
        self.metres += seconds * speed * share


class Moment(NamedTuple):
    """For a picture. Points are in the robot's frame."""

    returns: Array
    tracks: Array
    command: Command
    hazard: complex | None
    share: float
    reason: str  # in the gate's words


@dataclass
class Intervention:
    start: float  # seconds from the start of the bag
    place: complex
    end: float = 0.0
    stopped: float = 0.0  # seconds
    nav2_share: float = 1.0  # the least, meanwhile
    share: float = 1.0
    causes: dict[str, float] = field(default_factory=lambda: defaultdict(float))  # the seconds of each
    moments: dict[str, Moment] = field(default_factory=dict)  # when each cause first held it back most

    @property
    def moment(self) -> Moment:
        return self.moments[self.cause]

    @property
    def cause(self) -> str:
        """The ramp follows every other hold, so it explains only one that has no other cause."""
        return max(self.causes, key=lambda cause: (cause != RAMP, self.causes[cause]))


@dataclass
class Breach:
    """One way of being outside the study."""

    first: float  # seconds from the start of the bag
    example: str
    seconds: int = 0


class Tally:
    """Of one bag. `elapse` counts the time since the last event, during which nothing changed."""

    def __init__(self, world: World) -> None:
        self._shape = world.shape
        self.picture_radius = world.shape.circumscribed_radius + world.stopping_distance + _PICTURE_MARGIN
        self.seconds = self.asked_seconds = self.asked_metres = self.start_up_seconds = 0.0
        self.gate, self.nav2 = Holds(), Holds()
        #: Seconds lost beyond the speed and acceleration limits, and driven with no command in force.
        self.lost_seconds = self.uncommanded_seconds = 0.0
        self.causes: dict[str, float] = defaultdict(float)  # seconds held back
        self.beyond_nav2: dict[str, float] = defaultdict(float)  # of those, the ones in which Nav2 did not
        self.faults: dict[str, float] = defaultdict(float)  # seconds by kind, whether asked to drive or not
        self.interventions: list[Intervention] = []
        self.breaches: dict[str, Breach] = {}
        self.path: list[tuple[float, complex, int, int]] = []  # each frame's time, place, and both filters' states
        self.cell, self.cells = _MAP_CELL, np.zeros(0, dtype=complex)
        self._unmapped: list[Array] = []
        self._fault_words: dict[str, str] = {}
        self._robot, self._tracks = Motion(0, 0j, 0.0), np.zeros(0, dtype=complex)
        self._points: dict[str, Array] = {}  # each sensor's newest, in the fixed frame
        self._mapped_at: dict[str, float] = {}
        self._output, self._nav2_share, self._shares = Output(ZERO, State.WAITING, STARTING), 1.0, (1.0, 1.0)
        self._states, self._is_starting = (IDLE, IDLE), True

    def on_odometry(self, robot: Motion) -> None:
        if cmath.isfinite(robot.position + robot.heading):
            self._robot = robot

    def on_frame(self, placed: Placed) -> None:
        if (beams := placed.detections.beams) is None:
            self._points[placed.sensor] = np.add.outer(placed.positions, _SHINS).ravel()
        else:
            hits = np.flatnonzero(beams.is_return & (beams.ranges < (beams.range_max or np.inf)))
            flat = beams.ranges[hits] * np.exp(1j * (beams.first_angle + beams.step * hits))
            points = placed.pose.apply(np.column_stack([flat.real, flat.imag, 0 * hits])) @ [1, 1j, 0]
            # Nav2 is given scans without the robot's own body, as a laser filter would leave them.
            near = np.flatnonzero(np.abs(points - placed.robot.position) < self._shape.circumscribed_radius)
            own = near[self._shape.clearance(_seen_from(placed.robot, points[near])) < 0] if len(near) else near
            self._points[placed.sensor] = np.delete(points, own)
            if self.seconds - self._mapped_at.get(placed.sensor, -np.inf) >= _MAP_PERIOD:
                self._mapped_at[placed.sensor] = self.seconds
                self._map(self._points[placed.sensor])

    def on_observation(self, observation: Observation) -> None:
        self._tracks = observation.seen.people.positions
        self.path.append((self.seconds, observation.surroundings.robot.position, *self._states))

    def on_command(self, command: Command) -> None:
        is_checked = command.is_finite and command != ZERO
        self._nav2_share = approach_share(self._shape, self._points_around(), command) if is_checked else 1.0

    def on_output(self, output: Output) -> None:
        self._output = output
        self._is_starting &= output.reason is STARTING or not self.path

    def on_breaches(self, breaches: list[str]) -> None:
        """Call it once a second."""
        for breach in filter(None, breaches):
            self.breaches.setdefault(_kind(breach), Breach(self.seconds, breach)).seconds += 1

    def elapse(self, seconds: float, asked: Command) -> None:
        began, self.seconds, output = self.seconds, self.seconds + seconds, self._output
        self._states = (IDLE, IDLE)
        if not asked.is_finite or not (asked.drives or abs(asked.turn_rate) > _TURNING):
            self.uncommanded_seconds += seconds * (asked is ZERO and abs(self._robot.velocity) > _MOVING)
            return
        if self._is_starting and began < _START_UP:
            self.start_up_seconds += seconds
            return
        sent = output.command
        share = min(sent.speed / asked.speed if asked.drives else sent.turn_rate / asked.turn_rate, 1.0)
        cause = _cause_of(output)
        self._states = (_state_of(share), _state_of(self._nav2_share))
        if output.is_fault:
            self.faults[self._fault_words.setdefault(_kind(output.reason), output.reason)] += seconds
        if share < NOTICEABLE:
            self._intervene(began, asked, share, cause)
        if not asked.drives:
            return
        self.asked_seconds += seconds
        self.asked_metres += seconds * asked.speed
        earlier, self._shares = self._shares, (share, self._nav2_share)
        self.gate.add(seconds, asked.speed, share, earlier[0])
        self.nav2.add(seconds, asked.speed, self._nav2_share, earlier[1])
        if share < NOTICEABLE:
            self.causes[cause] += seconds
            if self._nav2_share >= NOTICEABLE:
                self.beyond_nav2[cause] += seconds
            self.lost_seconds += seconds * (1 - share) * (cause not in (RAMP, SPEED_LIMIT))

    def finish(self, waiting_for: str) -> None:
        """`waiting_for` is what kept the last detections from being used."""
        self._merge_cells()
        if not self.path:
            self.faults[waiting_for or self._output.reason] += 0

    def _intervene(self, began: float, asked: Command, share: float, cause: str) -> None:
        if not self.interventions or began - self.interventions[-1].end > _SAME_INTERVENTION:
            self.interventions.append(Intervention(began, self._robot.position))
        one, seconds = self.interventions[-1], self.seconds - began
        one.end, one.share, one.nav2_share = self.seconds, min(one.share, share), min(one.nav2_share, self._nav2_share)
        one.causes[cause] += seconds
        one.stopped += seconds * (share == 0)
        if cause not in one.moments or share < one.moments[cause].share:
            points, place = self._points_around(), self._output.place
            returns = points[np.abs(points) < 1.5 * self.picture_radius].astype(np.complex64)
            hazard = None if place is None else complex(_seen_from(self._robot, np.array(place)))
            tracks = _seen_from(self._robot, self._tracks)
            one.moments[cause] = Moment(returns, tracks, asked, hazard, share, self._output.why)

    def _points_around(self) -> Array:
        return _seen_from(self._robot, np.concatenate([np.zeros(0), *self._points.values()]))

    def _map(self, points: Array) -> None:
        self._unmapped.append(points)
        if len(self._unmapped) >= 200:
            self._merge_cells()

    def _merge_cells(self) -> None:
        points, self._unmapped = np.concatenate([self.cells, *self._unmapped]), []
        while len(cells := np.unique(np.round(points / self.cell))) > _MAX_CELLS:
            self.cell *= 2
        self.cells = cells * self.cell


def _seen_from(robot: Motion, points: Array) -> Array:
    return np.asarray((points - robot.position) * cmath.rect(1.0, -robot.heading))


def _state_of(share: float) -> int:
    return STOPPED if share == 0 else SLOWED if share < NOTICEABLE else PASSING


def _cause_of(output: Output) -> str:
    if output.is_fault:
        return "a fault"
    return output.hazard.words if output.hazard else output.reason or "a silent planner"


def _kind(message: str) -> str:
    """What messages that differ only in their figures have in common."""
    return re.sub(r"[-\d.,]+", "", message)
