"""The simulation node among people: a Box2D robot that asks on `cmd_vel_in`, and moves only by the gate's `cmd_vel`.

The legs lie anywhere in the recording, so the node has its own clock, which jumps ahead between them. Each leg opens
with an empty scene, which is sent until the nodes answer it without a fault.

In lock-step each frame goes: readings → the gate has their decision → the planner's command → the gate's output → Box2D
moves. `gate_status` says how far the gate is. A fault or a lost message is the machine's doing and not the
controller's, so the leg then starts again. But an input check that fails on a leg twice does so for what the sensor
shows, as on a real robot. The leg then goes on, under the gate's zeros.
"""

import array
import enum
import math

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import Twist
from sensor_msgs.msg import LaserScan

from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.control.records import Cause, Decision
from deepdecs_ros.control.status import GateStatus, State
from deepdecs_ros.mobile.odometry import Motion
from deepdecs_ros.nodes import messages
from deepdecs_ros.nodes.base import RELIABLE, ManagedNode
from deepdecs_ros.nodes.people import SIMULATED_LIDAR_FRAME
from deepdecs_ros.nodes.simulator import BASE_FRAME, PeoplePublisher, Scenario, Simulator
from deepdecs_ros.sim.record import Record
from deepdecs_ros.sim.robot.episode import TICKS_PER_FRAME
from deepdecs_ros.sim.robot.runner import LegRunner
from deepdecs_ros.sim.robot.sensors import Detected, Scanned
from deepdecs_ros.sim.site_verdict import judge_site, with_changes
from deepdecs_ros.sim.verdict import Verdict

#: Longer than any node remembers people or commands.
_JUMP_NANOSECONDS = 30_000_000_000
#: Before an opening is sent again, and before a leg that is under way starts again.
_FIRST_TIMEOUT_SECONDS, _LONGEST_TIMEOUT_SECONDS = 0.3, 5.0
#: The gate and the features node.
_COMMAND_SUBSCRIBERS = 2
_NO_GATE = "the gate has not answered on cmd_vel and gate_status, and the robot moves by nothing else"


class _Awaited(enum.Enum):
    DECISION = enum.auto()
    OUTPUT = enum.auto()


class MobileSimulator(Simulator):
    needs_gate = True

    def __init__(self, node: ManagedNode, bundle: Bundle, scenario: Scenario) -> None:
        super().__init__(node)
        (_, site, legs, self._changes), self._bundle = scenario, bundle
        assert site and legs, "a scenario among people has them"
        self._runner = LegRunner(site.world, site.tracks, legs, site.seed, self._changes, skips=not self.real_time)
        self._world = world = self._runner.world
        if world.sensor.scan:
            self._scans = node.advertise(LaserScan, "scan")
        else:
            self._people = PeoplePublisher(node, with_ids=world.sensor.ids)
        node.listen(DiagnosticArray, "gate_status", self._on_status, RELIABLE)

        self._stamp, self._period = 0, round(world.frame_seconds * 1e9)
        self._timeout, self._ticks = _FIRST_TIMEOUT_SECONDS, 0
        self._is_opening, self._awaited = True, _Awaited.DECISION
        self._status: GateStatus | None = None
        self._output: Twist | None = None  # the newest on cmd_vel since the last command
        self._commands_before = 0  # the gate's count at that command
        self._refused_leg = -1  # the last that started again for an input check
        self._is_frame_refused = False  # the last that was sent
        self._furthest = (0, -math.inf)  # legs done, and seconds into the next
        self._begin_leg()
        if self.real_time:
            node.every(world.frame_seconds / node.setting("speed") / TICKS_PER_FRAME, self._tick)

    @property
    def legs_done(self) -> int:
        return self._runner.legs_done

    @property
    def stall_reason(self) -> str:
        status = self._status
        if status and status.state is State.FAULT:
            return status.reason
        return "" if status and self._output else _NO_GATE

    def on_decision(self, decision: Decision) -> bool:
        """Only `cmd_vel` moves the robot, so a decision counts as useful while the run makes progress."""
        if decision.cause is Cause.FEATURES and not self.real_time:
            self._is_frame_refused = True  # such a decision has an older stamp, so `gate_status` does not tell
            self._step_if_ready()
        earlier = self._furthest
        self._furthest = max(earlier, (self.legs_done, self._episode.seconds))
        return self._furthest > earlier and not decision.fault

    def on_command(self, twist: Twist) -> None:
        self._output = twist
        if self.real_time:
            self._episode.command(twist.linear.x, twist.angular.z)
        else:
            self._step_if_ready()

    def on_silence(self, seconds: float) -> None:
        if self._is_opening and seconds > self._timeout:
            # Discovery is under way, or the nodes are slow. In case it is that, the next wait is longer.
            self._timeout = min(1.5 * self._timeout, _LONGEST_TIMEOUT_SECONDS)
            self._stamp += self._period
            self._send_frame()
        elif seconds > _LONGEST_TIMEOUT_SECONDS:
            self._restart_leg()

    def judge(self) -> Verdict:
        return with_changes(judge_site(self._bundle, self.record.tally()), self._changes)

    @property
    def record(self) -> Record:
        return self._runner.record

    def _on_status(self, message: DiagnosticArray) -> None:
        self._status = messages.status_from(message)
        if not self.real_time:
            self._step_if_ready()

    def _step_if_ready(self) -> None:
        """In lock-step: go on if the gate has answered."""
        status, output = self._status, self._output
        if status is None or self._runner.finished:
            return
        is_refused = status.cause is Cause.FEATURES and not self._is_opening
        if status.state is State.FAULT and not (is_refused and self._refused_leg == self.legs_done):
            if is_refused:
                self._refused_leg = self.legs_done
            if not self._is_opening:
                self._restart_leg()
        elif self._awaited is _Awaited.DECISION:
            is_answered = self._is_frame_refused if is_refused else status.decided == self._stamp
            if not (is_answered and self._has_subscribers()):
                return
            if self._episode.is_parked and not self._is_opening:
                self._step()
            else:
                self._awaited, self._output, self._commands_before = _Awaited.OUTPUT, None, status.commands
                self._send_command()
        # The two topics keep no order between them, and a stop that the gate repeated may still be on its way.
        elif output and status.commands > self._commands_before and math.isclose(output.linear.x, status.speed):
            self._is_opening, self._timeout = False, _FIRST_TIMEOUT_SECONDS
            self._episode.command(output.linear.x, output.angular.z)
            self._step()

    def _step(self) -> None:
        self._episode.advance()
        self._stamp += self._period
        self._continue()

    def _tick(self) -> None:
        """In real time. Time spent waiting for the nodes is not the controller's."""
        status = self._status
        if self._runner.finished:
            return
        if not self._is_opening:
            self._episode.advance(1)
        self._ticks += 1
        self._stamp += self._period // TICKS_PER_FRAME
        if self._ticks % TICKS_PER_FRAME:
            self.send_clock(self._stamp)
            self._send_command()
            return
        if status and status.decided >= self._opened_at and not self.stall_reason and self._has_subscribers():
            self._is_opening = False
        self._continue()

    def _has_subscribers(self) -> bool:
        return not self._is_opening or self.commands.get_subscription_count() >= _COMMAND_SUBSCRIBERS

    def _continue(self) -> None:
        if not self._episode.has_ended:
            self._send_frame()
            return
        self._episode.close()
        self._runner.end(self._episode.log)
        if not self._runner.finished:
            self._begin_leg()

    def _restart_leg(self) -> None:
        self._episode.close()
        self._begin_leg()

    def _begin_leg(self) -> None:
        self._episode, self._is_opening = self._runner.begin(), True
        self._stamp += _JUMP_NANOSECONDS
        self._opened_at = self._stamp
        self._send_frame()

    def _send_command(self) -> None:
        command = Twist()
        command.linear.x, command.angular.z = self._episode.planner_command()
        self.commands.publish(command)

    def _send_frame(self) -> None:
        episode, robot, self._awaited = self._episode, self._episode.robot, _Awaited.DECISION
        position, self._is_frame_refused = episode.origin + robot.position, False
        self.send_robot(Motion(self._stamp, position, robot.heading, robot.own_velocity, robot.turn_rate))
        reading = episode.read()
        if isinstance(reading, Detected):
            self._people.publish(self._stamp, BASE_FRAME, reading.places, reading.ids)
        else:
            for number, scan in enumerate(reading):
                frame = SIMULATED_LIDAR_FRAME.format(number) if self._world.sensor.mounts else BASE_FRAME
                self._scans.publish(self._scan_message(scan, frame))
        self.show_leg(self._stamp, position, episode.goal, self._world.radius)

    def _scan_message(self, scan: Scanned, frame: str) -> LaserScan:
        """As the study's driver would send it."""
        no_return = {"inf": math.inf, "zero": 0.0}.get(self._world.sensor.no_return, math.nan)
        return LaserScan(
            header=messages.header(self._stamp, frame),
            angle_min=scan.first_bearing,
            angle_max=scan.first_bearing + scan.spacing * (len(scan.ranges) - 1),
            angle_increment=scan.spacing,
            scan_time=self._world.frame_seconds,
            range_max=float(self._world.sensor.range),
            ranges=array.array(
                "f", np.where(np.isinf(scan.ranges), no_return, scan.ranges).astype(np.float32).tobytes()
            ),
        )
