"""A robot and its people detector, which send one frame at a time and wait for the nodes' answer.

Frames are stamped at the bundle's rate on a clock of their own, and are sent faster than that. The nodes thus do the
work of a real frame, with less rest in between.
"""

import array
import math
import time

import numpy as np
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import Pose, PoseArray, Twist, Vector3
from nav_msgs.msg import Odometry
from rclpy.executors import SingleThreadedExecutor
from rclpy.serialization import serialize_message
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import LaserScan
from visualization_msgs.msg import Marker, MarkerArray

from benchmarks.deployment import spin
from deepdecs_ros.arrays import Array
from deepdecs_ros.control.records import Decision
from deepdecs_ros.mobile.odometry import Motion
from deepdecs_ros.mobile.world import World
from deepdecs_ros.nodes import messages

#: For the nodes. A slow answer must count as slow, and not end in a stop that would look like a quick one.
PARAMETERS = ("use_sim_time:=true", "data_timeout:=3600.0", "verdict_timeout:=60.0", "decision_timeout:=60.0")
TOPICS = {PoseArray: "people/poses", MarkerArray: "people/markers", LaserScan: "scan"}
_FRAMES_PER_CLOCK = 100
_PATIENCE_SECONDS, _STARTING_SECONDS, _REST_SECONDS = 2.0, 120.0, 0.01
#: People circle the robot within this many metres, so that every one of them gets a row of features.
_CROWD_RADIUS = 3.4
_WALL_METRES, _SHIN_METRES, _RANGE = 4.0, 0.06, 8.0


class Detector:
    """A frame's answer is its decision. It starts by sending messages of `kind` until the nodes answer.

    Nobody comes nearer than `clearing` metres.
    """

    def __init__(
        self, world: World, kind: type = PoseArray, *, on_wall_clock: bool = False, clearing: float = 0.0
    ) -> None:
        node, self._executor = rclpy.create_node("detector"), SingleThreadedExecutor()
        self._executor.add_node(node)
        self._period, self._frames, self._stamp, self._on_wall_clock = world.frame_seconds, 0, 0, on_wall_clock
        self._beams, self._clearing = round(360 * (world.sensor.scan or 3)), clearing
        self._decision: Decision | None = None
        self._answered = 0  # the newest stamp that has had a sound answer
        self._output = (0.0, 0.0)  # the gate's last speed, and when it came
        self._place = 0j
        self._bare_answers: list[float] = []
        self._random = np.random.default_rng(0)
        topics = {**TOPICS, Odometry: "odom", Twist: "cmd_vel_in", Clock: "/clock"}
        self._publishers = {one: node.create_publisher(one, topic, 10) for one, topic in topics.items()}
        self._bare = {one: node.create_publisher(one, f"bare/{one.__name__}", 10) for one in TOPICS}
        node.create_subscription(DiagnosticArray, "decision", self._on_decision, 10)
        node.create_subscription(Twist, "cmd_vel", self._on_output, 10)
        node.create_subscription(Twist, "bare/cmd_vel", lambda _: self._bare_answers.append(time.perf_counter()), 10)
        while self.frame(kind, 1) is None:
            if self._frames * _PATIENCE_SECONDS > _STARTING_SECONDS:
                raise RuntimeError(f"the nodes did not start: {self._decision}")

    def _on_decision(self, message: DiagnosticArray) -> None:
        self._decision = messages.decision_from(message)
        if not self._decision.fault:
            self._answered = self._decision.stamp

    def _on_output(self, twist: Twist) -> None:
        if twist.linear.x != self._output[0]:
            self._output = (twist.linear.x, time.perf_counter())

    def frame(self, kind: type, people: int, *, new_ids: bool = False, rest: float = 0.0) -> float | None:
        """When the detections were sent, or None if they got no sound answer."""
        self._frames += 1
        self._stamp = time.time_ns() if self._on_wall_clock else round(self._frames * self._period * 1e9)
        if not self._on_wall_clock and self._frames % _FRAMES_PER_CLOCK == 0:
            self._publishers[Clock].publish(Clock(clock=messages.time_message(self._stamp)))
        speed = self._output[0] * self._on_wall_clock  # there it obeys the gate, and elsewhere it stands
        self._place += speed * self._period
        robot = Motion(self._stamp, self._place, 0.0, complex(speed))
        self._publishers[Odometry].publish(messages.odometry_message(robot, "odom", "base_link"))
        # Making and serialising the message is the detector's work, and is not timed.
        content = serialize_message(self._detections(kind, people, first_id=self._frames * people * new_ids))
        spin(self._executor, rest)
        sent_at = time.perf_counter()
        self._publishers[kind].publish(content)
        return sent_at if spin(self._executor, _PATIENCE_SECONDS, lambda: self._answered == self._stamp) else None

    def stream(self, kind: type, people: int, seconds: float) -> None:
        """Frames and commands at the sensor's rate. Nearly all must be answered, or the nodes would have it easy."""
        sent_at, count, answered = time.perf_counter(), round(seconds / self._period), 0
        for _ in range(count):
            # It never catches up, since the nodes leave out a frame that comes too soon.
            spin(self._executor, sent_at + self._period - time.perf_counter())
            sent_at = time.perf_counter()
            self._publishers[Twist].publish(Twist(linear=Vector3(x=0.5)))
            answered += self.frame(kind, people) is not None
        if answered < 0.9 * count:
            raise RuntimeError(f"only {answered} of {count} frames were answered: {self._decision}")

    def seconds_for_bare_node(self, kind: type, people: int) -> float:
        """From the same detections to the answer of a node that does nothing with them."""
        content = serialize_message(self._detections(kind, people, first_id=0))
        spin(self._executor, _REST_SECONDS)
        self._bare_answers.clear()
        sent_at = time.perf_counter()
        self._bare[kind].publish(content)
        answered = spin(self._executor, _PATIENCE_SECONDS, lambda: self._bare_answers)
        return self._bare_answers[0] - sent_at if answered else math.inf

    def seconds_to_stop(self, kind: type, people: int) -> float:
        """From detections to the gate's zero. The policy must say go and wait by turns."""
        deadline = time.monotonic() + _STARTING_SECONDS
        while not (self.frame(kind, people, rest=_REST_SECONDS) and self._sets_off()):
            if time.monotonic() > deadline:
                raise RuntimeError(f"the gate does not open: {self._decision}")
        sent_at = self.frame(kind, people, rest=_REST_SECONDS)
        stopped = spin(self._executor, _PATIENCE_SECONDS, lambda: not self._output[0])
        return self._output[1] - sent_at if sent_at and stopped else math.inf

    def _sets_off(self) -> bool:
        """The gate may get the decision a moment after we do, so the command is repeated."""
        if self._decision is None or self._decision.safe:
            return False
        for _ in range(5):
            self._publishers[Twist].publish(Twist(linear=Vector3(x=0.1)))
            if spin(self._executor, _REST_SECONDS, lambda: self._output[0]):
                return True
        return False

    def _detections(self, kind: type, people: int, first_id: int) -> PoseArray | MarkerArray | LaserScan:
        """A sunflower of people that turns slowly, in the robot's own frame."""
        numbers = np.arange(people)
        angles = numbers * math.pi * (3 - math.sqrt(5)) + 0.3 * self._frames * self._period
        squares = np.interp(numbers + 0.5, [0, max(people, 1)], [self._clearing**2, _CROWD_RADIUS**2])
        places = np.sqrt(squares) * np.exp(1j * angles)
        header, poses = messages.header(self._stamp, "base_link"), [Pose() for _ in numbers]
        if kind is LaserScan:
            return self._scan(np.concatenate([places + 0.1, places - 0.1]))
        for pose, place in zip(poses, places.tolist(), strict=True):
            pose.position.x, pose.position.y = place.real, place.imag
        if kind is PoseArray:
            return PoseArray(header=header, poses=poses)
        shape = Marker.CYLINDER
        markers = [Marker(header=header, id=first_id + n, type=shape, pose=pose) for n, pose in enumerate(poses)]
        return MarkerArray(markers=markers)

    def _scan(self, shins: Array) -> LaserScan:
        """In a straight corridor."""
        step = math.tau / self._beams
        along = (
            shins / np.exp(1j * step * np.arange(self._beams))[:, None]
        )  # (beams, shins), with each beam as the x axis
        is_hit = (np.abs(along.imag) < _SHIN_METRES) & (along.real > 0)
        walls = _WALL_METRES / np.maximum(np.abs(np.sin(step * np.arange(self._beams))), 1e-9)
        ranges = np.where(is_hit, along.real, np.inf).min(axis=1, initial=np.inf)
        ranges = np.minimum(ranges, np.where(walls < _RANGE, walls, np.inf))
        scan = LaserScan(header=messages.header(self._stamp, "base_link"), angle_increment=step, range_max=_RANGE)
        scan.angle_max, scan.ranges = math.tau - step, array.array("f", self._random.normal(ranges, 0.01))
        return scan
