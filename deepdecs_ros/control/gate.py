"""The gate, a safety filter on velocity commands. `Gate.filter` holds the whole decision for one command.

It multiplies a command by one factor from 0 to 1, so the robot keeps to the commanded arc and is never steered.
The gate node and a bag replay drive it alike: `on_surroundings`, `on_decision`, `on_command`, and `update` in between.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.control.records import Cause, Decision, Fault, Now
from deepdecs_ros.control.status import State
from deepdecs_ros.mobile.commanded_arc import BRIDGED, COVERED, SAME_LOOK, Command, Look
from deepdecs_ros.mobile.free_space import BLIND_SPEED, FreeSpace, Hazard, Twists
from deepdecs_ros.mobile.line_tracker import Memory
from deepdecs_ros.mobile.scenes import Poses
from deepdecs_ros.mobile.surroundings import Surroundings
from deepdecs_ros.mobile.world import World

ZERO = Command(0j, 0.0)
#: In m/s, for a bundle that states no speed.
DEFAULT_MAX_SPEED = 2.0
#: Below this share of a command, the gate no longer counts as passing it.
NOTICEABLE = 0.95
RAMP, SPEED_LIMIT = "the acceleration limit", "the speed limit"
STARTING = "people have not yet been tracked for long enough"
#: Free space may be this many seconds older than the decision, or one frame if that is longer.
_FREE_SPACE_LAG = 0.3
#: A new look must come within this many seconds, or within this many sensor frames if that is longer.
_LOOK_TIMEOUT, _LOOK_TIMEOUT_FRAMES = 0.5, 3
#: The look at a new command comes within this many frames, with jitter.
_FRAMES_TO_LOOK = 2
#: Frames this far apart still give velocities: the slowest supported sensor, 2 Hz, with jitter.
_MAX_FRAME_GAP = 0.65
#: A controller that has forced the safe action may repeat it this slowly.
_IDLE_TIMEOUT = 1.0
#: After this many seconds without a command a drive may have stopped. It is the default of ros2_control's drives.
_DRIVE_TIMEOUT = 0.5
#: After this many, the acceleration ramp starts from rest.
_RAMP_RESET = 1.5
#: Seconds of acceleration that one command may gain at most, and that the first of a stream gains.
_MAX_RAMP_STEP, _FIRST_RAMP_STEP = 0.25, 0.1


@dataclass(frozen=True)
class Limits:
    """The gate node's parameters of the same names, in SI units."""

    decision_timeout: float = 0.3
    command_timeout: float = 0.5
    max_speed: float = 0.0  # 0 takes the bundle's speed
    max_turn_rate: float = 2.0
    blind_speed: float = BLIND_SPEED
    stand_down_seconds: float = 0.0


class Output(NamedTuple):
    """The command for the drive, and why it differs from the planner's."""

    command: Command
    state: State = State.PASSING
    reason: str = ""
    cause: Cause | None = None  # of a fault
    hazard: Hazard = Hazard.NONE
    place: complex | None = None  # in the fixed frame, if the free-space layer found the hazard

    @classmethod
    def of_fault(cls, fault: Fault) -> "Output":
        return cls(ZERO, State.FAULT, fault.detail, fault.cause)

    @property
    def is_fault(self) -> bool:
        return self.state is State.FAULT

    @property
    def why(self) -> str:
        return ", ".join(filter(None, [self.reason, self.hazard.words if self.hazard else ""]))


class Bound(NamedTuple):
    """One upper limit on the factor by which a command is multiplied."""

    factor: float
    reason: str
    hazard: Hazard = Hazard.NONE
    place: complex | None = None


class FreeSpaceCheck:
    """The free-space layer, for one robot."""

    def __init__(self, world: World) -> None:
        self._layer, self._lag = FreeSpace(world), max(_FREE_SPACE_LAG, 1.5 * world.frame_seconds)
        self._newest: Surroundings | Fault = Fault(Cause.NO_DATA, "nothing yet on free_space, from the features node")
        self._last: tuple[Command, Bound] | None = None  # a bound holds until the next frame

    @property
    def greatest_risk(self) -> Hazard:
        return self._newest.greatest_risk if isinstance(self._newest, Surroundings) else Hazard.NONE

    @property
    def is_nobody_near(self) -> bool:
        """Whether all that is within braking range stands still."""
        return bool((self._layer.obstacles.hazards == Hazard.STATIC_OBSTACLE).all())

    def take(self, surroundings: Surroundings | Fault) -> None:
        self._newest, self._last = surroundings, None
        if isinstance(surroundings, Surroundings):
            robot = surroundings.robot
            pose = Poses(np.array([robot.position]), np.exp([1j * robot.heading]))
            self._layer.update(robot.stamp / 1e9, pose, surroundings.survey)

    def fault(self, decision: Decision, period: float) -> Fault | None:
        """A frame's free space and its decision come in either order. `period` is the sensor's, as measured."""
        if not isinstance(self._newest, Surroundings):
            return self._newest
        is_stale = abs(decision.stamp - self._newest.robot.stamp) > max(self._lag, 1.5 * period) * 1e9
        return Fault(Cause.STALE, "free_space is out of step with the decision") if is_stale else None

    def bound(self, command: Command, factor: float, sent: Command, now: Now, blind_speed: float) -> Bound:
        """At most `factor`. `sent` is the gate's last output."""
        assert isinstance(self._newest, Surroundings), "there is no fault"
        limited, robot = command.scaled(factor), self._newest.robot
        if self._last is None or self._last[0] != limited or self._layer.blind_speed != blind_speed:
            twists = (Twists(np.array([one.velocity]), np.array([one.turn_rate])) for one in (limited, robot, sent))
            self._layer.blind_speed = blind_speed
            (share,), (number,), (place,) = self._layer.limit(*twists, age=max(now.ros - robot.stamp, 0) / 1e9)
            self._last = limited, Bound(float(share), "", Hazard(number), complex(place))
        found = self._last[1]
        return found._replace(factor=found.factor * factor if found.hazard else 1.0)


class Ramp:
    """Limits the rise in speed to `acceleration` in m/s², or not at all for None. Times are ROS nanoseconds.

    Only a new command gains speed, so the ramp does not depend on how often a stop was repeated in between.
    """

    def __init__(self, acceleration: float | None) -> None:
        self._acceleration = acceleration
        self._velocity = 0j  # the last that was sent
        self._commanded_at: int | None = None
        self._gain = 0.0  # in m/s, which the newest command has not yet used

    def on_command(self, now: int) -> None:
        since = math.inf if self._commanded_at is None else (now - self._commanded_at) / 1e9
        if not 0 <= since <= _RAMP_RESET:
            self._velocity, since = 0j, _FIRST_RAMP_STEP
        self._commanded_at, self._gain = now, (self._acceleration or 0.0) * min(since, _MAX_RAMP_STEP)

    def on_output(self, velocity: complex) -> None:
        self._velocity, self._gain = velocity, 0.0

    def max_speed(self, command: Command) -> float:
        """Only the component of the last output along the command counts."""
        if self._acceleration is None or not command.drives:
            return math.inf
        along = (self._velocity * (command.velocity / command.speed).conjugate()).real
        return max(along, 0.0) + self._gain


class Gate:
    """`limits` may be replaced at any time."""

    def __init__(self, bundle: Bundle, limits: Limits | None = None) -> None:
        world = bundle.world
        self.limits = limits or Limits()
        self._bundle_id, self._bundle_speed = bundle.id, bundle.top_speed
        self._shares = {name: action.share for name, action in bundle.policy.actions.items()}
        self._tracker = Memory.of(world) if world else None  # None unless the robot tracks people
        self._max_gap = self._tracker.coast if self._tracker else 0.0
        if bundle.world and not bundle.world.is_ideal:  # a format 2 tracker loses everyone after `coast`
            self._max_gap = max(self._max_gap, _MAX_FRAME_GAP)
        self._free_space = FreeSpaceCheck(bundle.world) if bundle.world and not bundle.world.is_ideal else None
        self._look_timeout = max(_LOOK_TIMEOUT, _LOOK_TIMEOUT_FRAMES * world.frame_seconds if world else 0)
        self._ramp = Ramp(world.acceleration if world else None)
        # In m/s beyond a look's: also what the ramp gains until the next look, or speeding up would be held back.
        gained = (world.acceleration or 0.0) * _FRAMES_TO_LOOK * world.frame_seconds if world else 0.0
        self._speed_slack = COVERED.pace * self._bundle_speed + gained

        self.decision: Decision | None = None
        #: The planner's command in force, the verdict on it, and what the drive was last told.
        self.command, self.output, self.sent = ZERO, Output(ZERO, State.WAITING), ZERO
        #: A fault that the caller has found, such as a topic of the wrong type. It holds until cleared.
        self.external_fault: Fault | None = None
        self._decided_at = -math.inf  # steady time
        self._commanded_at: int | None = None
        self._command_age = 0.0  # on arrival
        self._tracked: tuple[int, int] | None = None  # first and last stamp of an unbroken run of valid decisions
        self._period = 0.0  # seconds between the last two frames of that run
        self._uncovered_since: int | None = None  # the stamp since which commands have been beyond the look in force
        self._stand_down: tuple[Now, float] | None = None  # its start, and the seconds granted

    def on_surroundings(self, surroundings: Surroundings | Fault) -> None:
        """Call `update` afterwards."""
        if self._free_space:
            self._free_space.take(surroundings)

    def on_decision(self, decision: Decision, sent_at: float) -> None:
        """`sent_at` is on the steady clock. Call `update` afterwards."""
        if self.decision and decision.look != self.decision.look:
            self._uncovered_since = None
        self.decision, self._decided_at = decision, sent_at
        if decision.cause in (Cause.FEATURES, Cause.OTHER):
            self._tracked = None  # the tracker has missed a frame, or has restarted
        elif not decision.fault:
            first, last = self._tracked or (decision.stamp, decision.stamp)
            is_unbroken = 0 <= decision.stamp - last <= self._max_gap * 1e9
            if decision.stamp != last:
                self._period = (decision.stamp - last) / 1e9 if is_unbroken else 0.0
            self._tracked = (first if is_unbroken else decision.stamp, decision.stamp)

    def on_command(self, command: Command, now: Now, age: float = 0.0) -> Output:
        """Filter a command that was issued `age` seconds ago. The result must go to the drive."""
        self.command, self._commanded_at, self._command_age = command, now.ros, age
        self._ramp.on_command(now.ros)
        self.output = self.filter(command, now)
        self._record(self.output.command)
        return self.output

    def update(self, now: Now) -> Command | None:
        """Filter the command in force again. Returns a lower one if the drive must be told at once, and else None."""
        if self._seconds_since_command(now) > self.limits.command_timeout:
            self.command, self._command_age = ZERO, 0.0
        self.output = self.filter(self.command, now)
        allowed, rounding = self.output.command, 1 - 1e-9
        is_slower = allowed.speed < self.sent.speed * rounding
        if not is_slower and abs(allowed.turn_rate) >= abs(self.sent.turn_rate) * rounding:
            return None
        # An old command is never sent again, however slow: it would restart a drive that has timed out.
        self._record(allowed if self.is_streaming(now) else ZERO)
        return self.sent

    def filter(self, command: Command, now: Now) -> Output:
        """What the drive may be told: the lowest of the limits, the controller's action, and what free space allows."""
        if fault := self.external_fault or self._command_fault(command):
            return Output.of_fault(fault)
        factor = self._factor_within_limits(command)
        ramp = command.share_within(self._ramp.max_speed(command))
        if self.stand_down_left(now):
            return Output(command.scaled(min(factor, ramp)), State.STOOD_DOWN)

        decision = self.decision
        if decision is None:
            return Output.of_fault(Fault(Cause.NO_DATA, "no decision yet"))
        if fault := self._decision_fault(decision, now):
            return Output.of_fault(fault)
        if not self._has_velocities(decision):
            return Output(ZERO, State.WAITING, STARTING)
        if self._free_space and (fault := self._free_space.fault(decision, self._period)):
            return Output.of_fault(fault)

        share = 0.0 if decision.safe else self._shares[decision.action]
        if self._tracker and not command.drives:
            # The network judges driving. A turn on the spot may find another path, and only needs free space.
            command, share = command if share else Command(0j, command.turn_rate), 1.0
        covered, change = self._factor_covered_by_look(command, decision) if command.drives else (factor, "")
        risk = self._free_space.greatest_risk if self._free_space else Hazard.NONE
        bounds = [
            Bound(factor, SPEED_LIMIT),
            Bound(ramp, RAMP),
            Bound(covered, f"the command's {change} has not yet been looked at"),
        ]
        if share < 1:
            slowed = min(share * max(covered, self._factor_judged(command, decision)), covered)
            bounds.insert(0, Bound(slowed, decision.action, risk) if covered else bounds.pop())
        if self._free_space and share and covered and command != ZERO:
            bounds.insert(0, self._free_space.bound(command, factor, self.sent, now, self.limits.blind_speed))
        lowest = min(bounds, key=lambda bound: bound.factor)

        if lowest.factor >= NOTICEABLE:
            return Output(command.scaled(lowest.factor))
        # The ramp holds back for a moment only, so a hazard that does too is the better explanation.
        hazards = [one for one in bounds if one.factor < NOTICEABLE and (one.hazard or one.reason == decision.action)]
        why = min(hazards, key=lambda bound: bound.factor) if hazards and lowest.reason is RAMP else lowest
        state = State.SLOWED if why.factor else State.WAITING
        return Output(command.scaled(lowest.factor), state, why.reason, None, why.hazard, why.place)

    def seconds_to_timeout(self, now: Now) -> float:
        """Until `update` would find the controller or the planner silent, if nothing comes meanwhile."""
        lefts = [self._decided_at + self._decision_timeout - now.steady]
        if self.command != ZERO:
            lefts.append(self.limits.command_timeout - self._seconds_since_command(now))
        return min((left for left in lefts if left >= 0), default=math.inf)

    def is_streaming(self, now: Now) -> bool:
        """Whether the last command is so recent that any drive still follows it."""
        return self._seconds_since_command(now) <= _DRIVE_TIMEOUT

    def stand_down(self, is_on: bool, now: Now) -> None:
        """Begin or end a time-limited bypass of the safety check, for docking and manual recovery."""
        self._stand_down = (now, self.limits.stand_down_seconds) if is_on else None

    def stand_down_left(self, now: Now) -> float:
        """Seconds, by whichever clock has run further: ROS time may stand still. A lowered limit applies at once."""
        if self._stand_down is None:
            return 0.0
        start, granted = self._stand_down
        elapsed = max((now.ros - start.ros) / 1e9, now.steady - start.steady)
        left = min(granted, self.limits.stand_down_seconds) - elapsed
        if left <= 0:
            self._stand_down = None
        return max(left, 0.0)

    def _record(self, sent: Command) -> None:
        self.sent = sent
        self._ramp.on_output(sent.velocity)

    def _seconds_since_command(self, now: Now) -> float:
        """In ROS time, so that a slow simulator is no silent planner. A stopped clock ends in stale decisions."""
        is_known = self._commanded_at is not None and now.ros >= self._commanded_at
        return (now.ros - (self._commanded_at or 0)) / 1e9 if is_known else math.inf

    def _command_fault(self, command: Command) -> Fault | None:
        if self._command_age > self.limits.decision_timeout:
            return Fault(Cause.STALE, f"the command is {self._command_age:.3g} s old")
        if not command.is_finite:
            return Fault(Cause.MALFORMED, "the command holds NaN or infinity")
        return None

    @property
    def _decision_timeout(self) -> float:
        return max(self.limits.decision_timeout, _IDLE_TIMEOUT if self.decision and self.decision.fault else 0)

    def _decision_fault(self, decision: Decision, now: Now) -> Fault | None:
        if now.steady - self._decided_at > self._decision_timeout:
            return Fault(Cause.SILENT_NODE, "the controller is late or dead")
        if decision.fault:
            return Fault(decision.cause or Cause.OTHER, decision.fault)
        if decision.bundle != self._bundle_id:
            detail = f"different bundles: the controller loaded {decision.bundle}, the gate {self._bundle_id}"
            return Fault(Cause.OTHER_BUNDLE, detail)
        if not decision.safe and decision.action not in self._shares:
            return Fault(Cause.MALFORMED, f"the bundle has no action '{decision.action}'")
        return None

    def _has_velocities(self, decision: Decision) -> bool:
        """After a gap the tracker knows no velocities, and a runner seems to stand. A draw on that must not count."""
        if self._tracker is None:
            return True
        drawn_at = decision.basis.stamp if decision.basis else decision.stamp
        return self._tracked is not None and drawn_at - self._tracked[0] >= self._tracker.recent * 1e9

    def _factor_within_limits(self, command: Command) -> float:
        max_speed, max_turn_rate = min(self._bundle_speed, self.limits.max_speed or math.inf), self.limits.max_turn_rate
        factor = command.share_within(max_speed if max_speed < math.inf else DEFAULT_MAX_SPEED)
        return min(factor, max_turn_rate / max(abs(command.turn_rate), max_turn_rate))

    def _factor_judged(self, command: Command, decision: Decision) -> float:
        """The least speed that the look may have judged, over the command's. It can exceed 1: see `CommandedArc`."""
        if not (self._free_space and decision.look and command.drives):
            return 0.0
        return (decision.look.pace - SAME_LOOK.pace) * self._bundle_speed / command.speed

    def _factor_covered_by_look(self, command: Command, decision: Decision) -> tuple[float, str]:
        """How much of a command the decision's look covers, and what has changed since that look.

        A change of arc passes until the next look, about a frame later, or a planner's jitter would make it stutter.
        So does a swerve, as from a keyboard, while nobody is near: the free-space layer checks the new arc at once.
        """
        look, top_speed = decision.look, self._bundle_speed
        if look is None:
            # The observations are a user's own. Among people they are taken to look forwards.
            return float(self._tracker is None or Look().faces(command, COVERED)), "direction"
        if not look.faces(command, COVERED):
            return 0.0, "direction"
        asked = command.share_within(top_speed)
        factor = min(asked, command.share_within(look.pace * top_speed + self._speed_slack))
        limited = command.scaled(factor)
        is_off_arc = limited.drives and bool(look.oversteer(limited, top_speed, COVERED))
        if not is_off_arc and factor == asked:
            self._uncovered_since = None
            return factor, ""
        self._uncovered_since = min(self._uncovered_since or decision.stamp, decision.stamp)
        is_overdue = decision.stamp - self._uncovered_since > self._look_timeout * 1e9
        is_swerve = is_off_arc and look.oversteer(limited, top_speed, BRIDGED)
        is_clear = self._free_space and self._free_space.is_nobody_near and self._shares.get(decision.action) == 1
        if is_overdue or (is_swerve and not is_clear):
            return 0.0, "arc" if is_off_arc else "speed"
        return factor, "speed"
