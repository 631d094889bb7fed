import dataclasses
import math

import pytest

from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.control.gate import Gatekeeper
from deepdecs_ros.control.policy import Action
from deepdecs_ros.control.records import Basis, Cause, Decision
from deepdecs_ros.control.status import State
from deepdecs_ros.mobile.way_ahead import Command, Look, Way
from support import ROBOT_BUNDLE
from support.crowd_bundle import WORLD, crowd_bundle

FORWARDS, BACKWARDS, SPIN = Command(0.5 + 0j, 0.1), Command(-0.5 + 0j, 0.0), Command(0j, 1.0)
FRAME = 100_000_000
SLOWING = dataclasses.replace(WORLD, slow=0.4)


class Gate:
    """Its controller answers each frame, and draws on each unless told to hold."""

    def __init__(self, bundle):
        self._id, self._keeper, self.stamp = bundle.id, Gatekeeper(bundle, timeout=0.3), 0

    def hear(self, frames=1, *, action="go", way="bearing_0", fault="", cause=None, hold=False):
        for _ in range(frames):
            self.stamp += FRAME
            if not hold:
                self._basis = Basis(1, self.stamp, {}, "clear", {})
            decision = Decision(self._id, self.stamp, action, action == "wait", {}, fault, self._basis, way)
            decision = dataclasses.replace(decision, cause=cause, look=Look.named(way))
            self._keeper.on_decision(decision, 0.0)
        return self

    def rule(self, command, after=0.0):
        return self._keeper.rule(command, after)


@pytest.fixture
def gate():
    return Gate(crowd_bundle()).hear(5)


def test_a_fast_command_keeps_its_curvature_and_a_slow_one_its_speed(gate):
    assert gate.hear(way="bearing_0/arc_50").rule(Command(4 + 0j, 2.0))[:2] == (0.25, 0.25)
    assert gate.rule(FORWARDS)[:2] == (1, 1)


def with_slow(bundle, share=0.4):
    actions = {**bundle.policy.actions, "slow": Action("slow", {"wait": 2}, 0.15, share)}
    return dataclasses.replace(bundle, policy=dataclasses.replace(bundle.policy, actions=actions))


def test_an_action_passes_its_share_of_the_command_also_once_it_is_stored(tmp_path):
    with_slow(crowd_bundle()).save(tmp_path / "slow.bundle")
    gate = Gate(Bundle.load(tmp_path / "slow.bundle")).hear(5, action="slow")
    assert gate.rule(FORWARDS)[:2] == (0.4, 0.4)
    assert gate.rule(Command(4 + 0j, 0.0))[:2] == (0.1, 0.1)
    assert gate.rule(SPIN).angular == 1
    assert gate.hear(action="sprint").rule(FORWARDS).is_fault
    assert not Gate(with_slow(crowd_bundle(), 0.0)).hear(5, action="slow").rule(FORWARDS).passes


def test_a_direction_passes_only_once_it_has_been_looked_at(gate):
    assert "not yet been looked at" in gate.rule(BACKWARDS).reason
    gate.hear(way="bearing_180")
    assert (gate.rule(BACKWARDS).passes, gate.rule(FORWARDS).passes) == (True, False)
    gate.hear(way="a name from a user's own node")
    assert (gate.rule(BACKWARDS).passes, gate.rule(FORWARDS).passes) == (False, True)


def turn_rate_passed(gate, command):
    ruling = gate.rule(command)
    return command.turn_rate * ruling.angular + ruling.steer


def test_a_go_for_one_arc_is_not_honoured_for_another(gate):
    sharp, mild = Command(1 + 0j, 1.5), Command(1 + 0j, -0.7)
    assert "arc has not yet been looked at" in gate.rule(sharp).reason
    assert (gate.rule(mild).linear, turn_rate_passed(gate, mild)) == pytest.approx((1, -0.3))
    assert gate.hear(4).rule(mild).passes
    assert not gate.hear(2).rule(mild).passes, "the new look never came"
    assert turn_rate_passed(gate.hear(way="bearing_0/arc_150"), sharp) == 1.5
    assert not gate.rule(Command(1 + 0j, 0.0)).passes


def test_a_go_for_a_creep_is_not_honoured_at_full_speed():
    gate = Gate(crowd_bundle(SLOWING)).hear(5, way="bearing_0/pace_10")
    assert gate.rule(Command(1 + 0j, 0.0)).linear == pytest.approx(0.22)
    assert gate.hear().rule(Command(1 + 0j, 0.0)).linear == 1


@pytest.mark.parametrize("world", [WORLD, SLOWING])
def test_a_planner_that_steers_smoothly_is_never_stopped(world):
    """Each look is of the command before, as on a robot. It swerves at up to 3 rad/s², the limit of Nav2's smoother."""
    gate, way, worst = Gate(crowd_bundle(world)).hear(5), Way(world), 0.0
    for step in range(200):
        command = Command(0.6 + 0.4 * math.sin(step / 5) + 0j, math.sin(0.3 * step))
        assert gate.rule(command).linear > 0.8
        worst = max(worst, abs(turn_rate_passed(gate, command) - command.turn_rate))
        way.ask(command, gate.stamp)
        way.look(0.0, gate.stamp)
        gate.hear(way=way.name)
    assert 0 < worst < 0.3


@pytest.mark.parametrize(
    ("degrees", "command", "way", "speed"),
    [
        (270, BACKWARDS, "bearing_180", 0.05),
        (270, Command(0.5j, 0.0), "bearing_90", 0.5),
        (60, Command(0.5j, 0.0), "bearing_90", 0.05),
        (60, Command(1 + 0j, 0.9), "bearing_0/arc_90", 1.0),
        (60, Command(1 + 0j, -2.0), "bearing_0/arc_-200", math.radians(30)),
    ],
)
def test_motion_into_a_sector_that_is_not_seen_is_slowed(degrees, command, way, speed):
    world = dataclasses.replace(SLOWING, sensor=dataclasses.replace(WORLD.sensor, field_of_view=degrees))
    gate = Gate(crowd_bundle(world)).hear(5, way=way)
    ruling = gate.rule(command)
    assert command.speed * ruling.linear == pytest.approx(speed)
    assert ruling.is_blind == (ruling.state is State.SLOWED) == (speed < command.speed)
    assert gate.rule(SPIN).angular == 1


def test_a_waiting_robot_may_turn_on_the_spot_and_a_faulty_one_may_not(gate):
    gate.hear(action="wait")
    assert (gate.rule(SPIN)[:2], gate.rule(FORWARDS).passes) == ((0, 1), False)
    assert not gate.rule(SPIN, after=0.31).passes
    assert not gate.hear(action="wait", fault="stale data").rule(SPIN).passes


@pytest.mark.parametrize(
    "command", [Command(complex(math.nan), 0.0), Command(0j, math.inf), Command(1e308 + 1e308j, 0)]
)
def test_a_wild_command_never_passes(gate, command):
    assert not gate.rule(command).passes


@pytest.mark.parametrize("upset", ["gap", "jump back", "bad frame"])
def test_a_draw_counts_only_once_velocities_are_known_again(gate, upset):
    if upset == "bad frame":
        gate.hear(action="wait", fault="features: a detection holds NaN", cause=Cause.FEATURES)
    else:
        gate.stamp += 5 * FRAME if upset == "gap" else -2 * FRAME
    assert "tracked for long enough" in gate.hear().hear(9, hold=True).rule(FORWARDS).reason
    assert gate.hear().rule(FORWARDS).passes


def test_the_paper_s_robot_has_a_speed_and_another_system_has_none():
    robot = Bundle.load(ROBOT_BUNDLE)
    other, fast = dataclasses.replace(robot, simulated={}), Command(-2 + 0j, 1.0)
    assert Gate(robot).hear(way="leg_1").rule(fast)[:2] == (0.5, 0.5)
    assert Gate(other).hear(way="camera").rule(fast)[:2] == (1, 1)
    assert not Gate(robot).hear(way="leg_1/bearing_0").rule(fast).passes
    assert not Gate(other).hear(action="wait").rule(SPIN).passes
