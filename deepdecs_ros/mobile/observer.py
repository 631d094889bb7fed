"""What the features node computes for a mobile robot, without ROS. `Observer.observe` is the path of one frame.

The node and a bag replay drive it alike. Times are nanoseconds on the ROS clock.
"""

from typing import NamedTuple

from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.braking_check import BrakingCheck
from deepdecs_ros.mobile.commanded_arc import Command, CommandedArc
from deepdecs_ros.mobile.envelope import Envelope
from deepdecs_ros.mobile.features import FeatureExtractor, Observed
from deepdecs_ros.mobile.fusion import FusedTracker
from deepdecs_ros.mobile.input_checks.mounting import MountingCheck
from deepdecs_ros.mobile.input_checks.sector import SectorCheck
from deepdecs_ros.mobile.input_checks.stall import StallCheck
from deepdecs_ros.mobile.intake import Placed
from deepdecs_ros.mobile.labels import RememberedLook
from deepdecs_ros.mobile.lidar.scan import Scans
from deepdecs_ros.mobile.line_tracker import Frame, People
from deepdecs_ros.mobile.odometry import Speedometer
from deepdecs_ros.mobile.surroundings import Surroundings
from deepdecs_ros.mobile.tracker import Tracked
from deepdecs_ros.mobile.world import Crowding, World

#: An older output of the gate says nothing of what the wheels are about to do.
_OUTPUT_NANOSECONDS = 500_000_000


class StudyChecks:
    """Finds where the robot, its sensor or the crowd differ from what the study assumed."""

    def __init__(self, world: World, crowding: Crowding | None) -> None:
        self._envelope, self._sector = Envelope(world, crowding), SectorCheck(world.sensor)
        self.braking = BrakingCheck(world)

    def add(self, placed: Placed, people: People | Tracked, asked: Command) -> None:
        robot, count = placed.robot, len(people.ids)
        has_ids = placed.detections.ids is not None or not len(placed.positions)
        self._envelope.add(robot, lateness=placed.lateness, people=count, has_ids=has_ids, asked=asked.speed)
        self._sector.add(robot, people.ids, people.missed == 0, people.positions)

    def breaches(self) -> list[str]:
        return [*self._envelope.breaches(), *self._sector.breaches(), *self.braking.breaches()]


class Observation(NamedTuple):
    """All that one frame gave."""

    seen: Observed  # holds the network's input
    surroundings: Surroundings  # for the gate's free-space layer
    encounter: str  # names the motion that the network judges

    @property
    def stamp(self) -> int:
        return self.surroundings.robot.stamp

    @property
    def people(self) -> Tracked:
        """The tracks, less the moving objects."""
        return self.seen.people.only(~self.seen.people.is_object)

    def look(self, is_wanted: bool) -> RememberedLook:
        """What a labeller needs of it."""
        people, arcs, position = self.seen.people, self.seen.arcs, self.surroundings.robot.position
        detected = people.missed == 0
        frame, direction = Frame(0.0, people.ids[detected], people.recent_positions[detected]), arcs.directions[0]
        return RememberedLook(
            self.stamp, position, complex(direction), is_wanted, frame, len(people.ids), arcs, self.seen.velocity_state
        )


class Observer:
    """`arc` must be told the planner's commands, and `on_output` the gate's."""

    def __init__(self, world: World, arc: CommandedArc) -> None:
        self._world, self._arc = world, arc
        self._trackers = FusedTracker(world)
        self._features = FeatureExtractor(world, self._trackers)
        self._speedometer = Speedometer()
        self._output: tuple[int, Command] | None = None  # and when it came
        self._mounting, self._stall = MountingCheck(world), StallCheck(world)

    def on_output(self, command: Command, now: int) -> None:
        """Commands that are under way decide where the robot will be."""
        self._output = (now, command)
        self._arc.on_output(command)

    def forget(self, sensor: str) -> None:
        self._trackers.forget(sensor)

    def observe(self, placed: Placed, now: int) -> Observation | None:
        """None for a frame that comes too soon, or from a sensor that is not the lead.

        Raises InputError if the frame shows that the sensor is turned, or the odometry frozen.
        """
        due = self._trackers.take(placed)
        if due is None:
            return None
        if due.is_first:
            self._features = FeatureExtractor(self._world, self._trackers)
        robot = self._speedometer.with_twist(placed.robot._replace(stamp=due.stamp))
        self._arc.look(robot.heading, now)
        output = self._output_at(max(now, due.stamp))
        sent, views = output.velocity if output else None, self._trackers.views(due)
        seen = self._features.observe(
            due.seconds, due.robot, robot.velocity, due.readings, self._arc.command, sent, views
        )
        people = seen.people.only((seen.people.missed == 0) & ~seen.people.is_object)
        scan = due.readings.ranges[0] if isinstance(due.readings, Scans) else None
        turned = self._mounting.fault(robot, people.ids, people.recent_positions)
        if fault := self._stall.fault(robot, output, people, scan) or turned:
            raise InputError(fault)
        surroundings = Surroundings(robot, self._trackers.survey(due, seen.people), seen.hazard)
        return Observation(seen, surroundings, self._arc.name)

    def _output_at(self, now: int) -> Command | None:
        return self._output[1] if self._output and abs(now - self._output[0]) <= _OUTPUT_NANOSECONDS else None
