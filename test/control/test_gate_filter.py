import dataclasses
import math

import numpy as np
import pytest

from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.control.gate import ZERO, Gate, Limits, Ramp
from deepdecs_ros.control.policy import Action
from deepdecs_ros.control.records import Basis, Cause, Decision, Now
from deepdecs_ros.control.status import State
from deepdecs_ros.mobile.commanded_arc import Command, CommandedArc, Look
from deepdecs_ros.mobile.free_space import Hazard, detector_survey
from deepdecs_ros.mobile.odometry import Motion
from deepdecs_ros.mobile.scenes import Points, Poses
from deepdecs_ros.mobile.surroundings import Surroundings
from support import ROBOT_BUNDLE
from support.braking_bundle import WORLD as BRAKING
from support.braking_bundle import braking_bundle

FORWARDS, BACKWARDS, SPIN = Command(0.5 + 0j, 0.1), Command(-0.5 + 0j, 0.0), Command(0j, 1.0)
FRAME = 100_000_000
WORLD = dataclasses.replace(
    BRAKING, speed=1.0, acceleration=None, sensor=dataclasses.replace(BRAKING.sensor, field_of_view=360.0)
)


class Rig:
    """A gate whose controller answers each frame, and draws on each unless told to hold."""

    def __init__(self, bundle, **limits):
        self._id, self.gate, self.stamp = bundle.id, Gate(bundle, Limits(**limits)), 0
        self.world, self.people = bundle.world, []

    def survey(self):
        robot, people = Poses(np.zeros(1, complex), np.ones(1, complex)), np.array(self.people, complex)
        survey = detector_survey(self.world, robot, Points(np.zeros(len(people), int), people))
        self.gate.on_surroundings(Surroundings(Motion(self.stamp, 0j, 0.0), survey, Hazard.BLIND_CORNER))

    def now(self, later=0.0):
        return Now(self.stamp + round(later * 1e9), self.stamp / 1e9 + later)

    def decide(self, frames=1, *, action="go", look="bearing_0", fault="", cause=None, hold=False, period=FRAME):
        for _ in range(frames):
            self.stamp += period
            if self.world:
                self.survey()
            if not hold:
                self._basis = Basis(1, self.stamp, {}, "clear", {})
            is_safe = action in ("wait", "stop")
            decision = Decision(self._id, self.stamp, action, is_safe, {}, fault, self._basis, look, cause)
            self.gate.on_decision(dataclasses.replace(decision, look=Look.named(look)), self.now().steady)
        return self

    def output(self, command, later=0.0):
        return self.gate.on_command(command, self.now(later))

    def sent(self, command, later=0.0):
        return self.output(command, later).command


@pytest.fixture
def rig():
    return Rig(braking_bundle(WORLD)).decide(5)


def test_it_says_when_the_controller_or_the_planner_will_count_as_silent(rig):
    assert rig.gate.seconds_to_timeout(rig.now()) == pytest.approx(0.3)
    assert rig.sent(FORWARDS) == FORWARDS
    assert rig.decide(4).gate.seconds_to_timeout(rig.now()) == pytest.approx(0.1)
    assert rig.gate.update(rig.now(0.099)) is None
    assert rig.gate.update(rig.now(0.101)) == (0, 0)
    assert rig.gate.seconds_to_timeout(rig.now(0.101)) == pytest.approx(0.199)


def test_a_fast_command_keeps_its_curvature_and_a_slow_one_its_speed(rig):
    assert rig.decide(look="bearing_0/arc_50").sent(Command(4 + 0j, 2.0)) == (1, 0.5)
    assert rig.sent(FORWARDS) == FORWARDS


def test_whatever_is_asked_and_decided_the_output_is_the_command_scaled_down():
    random, passed = np.random.default_rng(0), 0
    rig = Rig(braking_bundle(dataclasses.replace(BRAKING, acceleration=3.0))).decide(5)
    for _ in range(2000):
        look = Look(0.0, random.normal(0, 0.4), random.uniform(0.3, 1))
        rig.decide(action=random.choice(["go", "go", "slow", "stop"]), look=look.name)
        command = Command(complex(random.uniform(0.1, 2), random.normal(0, 0.1)), random.normal(0, 0.7))
        sent = rig.sent(command)
        factor = sent.speed / command.speed
        assert factor <= 1 and sent == pytest.approx(command.scaled(factor))
        passed += factor > 0
    assert passed > 500


def test_an_action_passes_its_share_of_the_command_also_once_it_is_stored(tmp_path):
    bundle = braking_bundle(WORLD)
    actions = {**bundle.policy.actions, "creep": Action("creep", bundle.policy.actions["slow"].control, 0.15, 0.25)}
    dataclasses.replace(bundle, policy=dataclasses.replace(bundle.policy, actions=actions)).save(tmp_path / "bundle")
    rig = Rig(Bundle.load(tmp_path / "bundle")).decide(5, action="creep", look="bearing_0/pace_50")
    assert rig.sent(FORWARDS) == FORWARDS.scaled(0.25)
    assert rig.decide(action="creep").sent(Command(4 + 0j, 0.0)) == (0.25, 0)
    assert rig.sent(SPIN) == SPIN
    assert rig.decide(action="sprint").output(FORWARDS).is_fault


def test_a_direction_passes_only_once_it_has_been_looked_at(rig):
    assert "direction has not yet been looked at" in rig.output(BACKWARDS).reason
    rig.decide(look="bearing_180")
    assert (rig.sent(BACKWARDS), rig.sent(FORWARDS)) == (BACKWARDS, ZERO)
    rig.decide(look="a name from a user's own node")
    assert (rig.sent(BACKWARDS), rig.sent(FORWARDS)) == (ZERO, FORWARDS)


def test_a_go_for_one_arc_is_not_honoured_for_another(rig):
    sharp, mild = Command(1 + 0j, 1.5), Command(1 + 0j, -0.7)
    rig.people = [-1.0]
    assert "arc has not yet been looked at" in rig.decide().output(sharp).reason
    assert rig.sent(mild) == mild and rig.decide(4).sent(mild) == mild
    assert rig.decide(2).sent(mild) == ZERO, "the new look never came"
    assert rig.decide(look="bearing_0/arc_150").sent(sharp) == sharp
    assert rig.sent(Command(1 + 0j, 0.0)) == ZERO


def test_a_swerve_passes_until_the_next_look_only_while_all_is_clear(rig):
    sharp = Command(1 + 0j, 1.5)
    assert rig.sent(sharp) == sharp
    assert rig.decide(action="slow").sent(sharp) == ZERO
    assert rig.decide(5).sent(sharp) == ZERO, "the new look never came"


def test_a_go_for_a_creep_is_not_honoured_at_full_speed(rig):
    assert rig.decide(look="bearing_0/pace_10").sent(Command(1 + 0j, 0.0)).speed == pytest.approx(0.22)
    assert rig.decide().sent(Command(1 + 0j, 0.0)).speed == 1


def test_a_planner_that_steers_smoothly_is_hardly_slowed(rig):
    """Each look is of the command before, as on a robot. It swerves at up to 3 rad/s², the limit of Nav2's smoother."""
    arc, factors = CommandedArc(WORLD), []
    for step in range(200):
        command = Command(0.6 + 0.4 * math.sin(step / 5) + 0j, math.sin(0.3 * step))
        factors.append(rig.sent(command).speed / command.speed)
        arc.ask(command, rig.stamp)
        arc.look(0.0, rig.stamp)
        rig.decide(look=arc.name)
    assert min(factors) > 0.75 and np.mean(factors) > 0.97


@pytest.mark.parametrize(
    ("degrees", "command", "look", "speed"),
    [
        (270, BACKWARDS, "bearing_180", 0.05),
        (270, Command(0.5j, 0.0), "bearing_90", 0.5),
        (60, Command(0.5j, 0.0), "bearing_90", 0.05),
        (60, Command(1 + 0j, 0.2), "bearing_0/arc_20", 1.0),
    ],
)
def test_motion_into_a_sector_that_is_not_seen_is_slowed(degrees, command, look, speed):
    world = dataclasses.replace(WORLD, sensor=dataclasses.replace(WORLD.sensor, field_of_view=degrees))
    rig = Rig(braking_bundle(world)).decide(5, look=look)
    output = rig.output(command)
    assert output.command.speed == pytest.approx(speed)
    assert (output.hazard is Hazard.UNKNOWN_SPACE) == (output.state is State.SLOWED) == (speed < command.speed)
    assert rig.sent(SPIN) == SPIN, "a disc that turns enters no new space"


def test_the_lower_of_the_two_layers_is_sent_and_named(rig):
    ahead = Command(1 + 0j, 0.0)
    assert rig.decide(action="slow").output(ahead)[1:5] == (State.SLOWED, "slow", None, Hazard.BLIND_CORNER)
    rig.people = [WORLD.reach + 0.4]
    slowed = rig.decide().output(ahead)
    assert (slowed.state, slowed.hazard, slowed.place) == (State.SLOWED, Hazard.PERSON, rig.people[0])
    assert 0 < slowed.command.speed < 1
    rig.people = [WORLD.reach]
    assert rig.decide().gate.update(rig.now()) == ZERO and rig.gate.output.state is State.WAITING


def test_a_rectangle_does_not_turn_on_the_spot_into_someone():
    world = dataclasses.replace(WORLD, footprint=((0.6, 0.2), (-0.6, 0.2), (-0.6, -0.2), (0.6, -0.2)))
    rig = Rig(braking_bundle(world))
    rig.people = [0.5 + (0.22 + world.agent_radius) * 1j]
    assert rig.decide(5).sent(SPIN) == ZERO


def test_missing_or_stale_free_space_is_a_fault(rig):
    rig.world = None
    assert rig.decide(4).output(FORWARDS).cause is Cause.STALE
    fresh = Rig(braking_bundle(WORLD))
    fresh.world = None
    assert fresh.decide(5).output(FORWARDS).cause is Cause.NO_DATA


def test_the_state_is_not_passing_while_much_of_the_command_is_held_back(rig):
    assert rig.output(Command(2 + 0j, 0.0))[1:3] == (State.SLOWED, "the speed limit")
    ramping = Rig(braking_bundle(dataclasses.replace(WORLD, acceleration=0.5))).decide(5)
    assert ramping.output(FORWARDS)[1:3] == (State.SLOWED, "the acceleration limit")


def test_a_planner_that_follows_the_robots_speed_is_slowed_once_and_not_again_and_again(rig):
    arc, speed = CommandedArc(WORLD), 1.0

    def step(action, most=1.0):
        command = Command(complex(min(speed + 0.1, most)), 0.0)
        arc.ask(command, rig.stamp)
        arc.look(0.0, rig.stamp)
        arc.on_output(sent := rig.decide(action=action, look=arc.name).sent(command))
        return sent.speed

    for _ in range(20):
        speed = step("slow")
    assert speed == pytest.approx(WORLD.slow, rel=0.11)
    for _ in range(3):
        speed = step("slow", most=0.1)
    assert speed == pytest.approx(0.1 * WORLD.slow), "a planner that really wants less is judged by that"


def test_a_waiting_robot_may_turn_on_the_spot_and_a_faulty_one_may_not(rig):
    rig.decide(action="stop")
    assert (rig.sent(SPIN), rig.sent(FORWARDS)) == (SPIN, ZERO)
    assert rig.sent(SPIN, later=0.31) == ZERO
    assert rig.decide(action="stop", fault="stale data").sent(SPIN) == ZERO


@pytest.mark.parametrize(
    "command", [Command(complex(math.nan), 0.0), Command(0j, math.inf), Command(1.7e308 + 1.7e308j, 0)]
)
def test_a_wild_command_never_passes(rig, command):
    assert rig.sent(command) == ZERO


@pytest.mark.parametrize("action", ["go", "stop", "stood down"])
def test_the_turn_rate_is_limited_in_every_state(action):
    rig = Rig(braking_bundle(WORLD), stand_down_seconds=9.0).decide(5, action=action)
    rig.gate.stand_down(action == "stood down", rig.now())
    assert rig.sent(Command(0j, -1e6)) == pytest.approx((0, -2))


@pytest.mark.parametrize("upset", ["gap", "jump back", "bad frame"])
def test_a_draw_counts_only_once_velocities_are_known_again(rig, upset):
    if upset == "bad frame":
        rig.decide(action="stop", fault="features: a detection holds NaN", cause=Cause.FEATURES)
    else:
        rig.stamp += 7 * FRAME if upset == "gap" else -2 * FRAME
    assert "tracked for long enough" in rig.decide().decide(9, hold=True).output(FORWARDS).reason
    assert rig.decide().sent(FORWARDS) == FORWARDS


def test_a_detector_of_2_hz_starts_the_robot():
    assert Rig(braking_bundle(WORLD)).decide(2, period=520_000_000).sent(FORWARDS) == FORWARDS


def test_the_speed_limit_is_the_lower_of_the_bundles_and_the_parameter():
    robot = Bundle.load(ROBOT_BUNDLE)
    other, fast = dataclasses.replace(robot, simulated={}), Command(-8 + 0j, 1.0)
    assert Rig(robot, max_speed=4.0).decide(look="leg_1").sent(fast).speed == 1
    assert Rig(robot, max_speed=0.5).decide(look="leg_1").sent(fast).speed == 0.5
    assert Rig(other).decide(look="camera").sent(fast).speed == 2
    assert Rig(other, max_speed=4.0).decide(look="camera").sent(fast).speed == 4
    assert Rig(robot).decide(look="leg_1/bearing_0").sent(fast) == ZERO
    assert Rig(other).decide(action="wait").sent(SPIN) == ZERO


def test_a_silent_planner_ends_in_one_zero(rig):
    assert rig.sent(FORWARDS) == FORWARDS
    assert [rig.decide().gate.update(rig.now()) for _ in range(8)] == [None] * 5 + [ZERO, None, None]
    assert rig.sent(FORWARDS) == FORWARDS


def test_a_lower_speed_goes_out_without_a_new_command_and_a_higher_one_does_not(rig):
    rig.sent(FORWARDS)
    rig.decide(action="slow", look="bearing_0/pace_50")
    assert rig.gate.update(rig.now()) == FORWARDS.scaled(WORLD.slow)
    assert rig.decide().gate.update(rig.now()) is None


def test_lowering_stand_down_seconds_ends_the_bypass_for_good():
    rig = Rig(braking_bundle(WORLD), stand_down_seconds=60.0).decide(5, action="stop")
    rig.gate.stand_down(True, rig.now())
    assert rig.sent(FORWARDS) == FORWARDS
    rig.gate.limits = Limits(stand_down_seconds=0.0)
    assert rig.gate.update(rig.now()) == ZERO
    rig.gate.limits = Limits(stand_down_seconds=60.0)
    assert rig.sent(FORWARDS) == ZERO


def ramped(ramp, times, velocity=1 + 0j):
    sent = []
    for time in times:
        ramp.on_command(round(time * 1e9))
        sent.append(min(abs(velocity), ramp.max_speed(Command(velocity, 0.0))))
        ramp.on_output(sent[-1] * velocity / abs(velocity))
    return sent


def test_the_speed_rises_with_time_and_not_with_the_number_of_commands():
    assert ramped(Ramp(0.5), [0, 0.1, 0.1, 0.12, 0.3]) == pytest.approx([0.05, 0.1, 0.1, 0.11, 0.2])


def test_a_stop_between_two_commands_starts_the_ramp_from_rest_and_costs_no_time():
    ramp = Ramp(2.0)
    assert ramped(ramp, [step / 10 for step in range(10)])[-1] == 1
    ramp.on_output(0j)
    assert ramped(ramp, [1.0]) == pytest.approx([0.2])


@pytest.mark.parametrize(
    ("time", "velocity", "speed"), [(2.0, 1, 0.675), (60.0, 1, 0.05), (0.5, 1, 0.05), (1.1, -1, 0.05)]
)
def test_a_pause_a_jump_back_or_a_reversal_gives_no_jump_in_speed(time, velocity, speed):
    ramp = Ramp(0.5)
    ramped(ramp, [step / 10 for step in range(11)])
    assert ramped(ramp, [time], complex(velocity)) == pytest.approx([speed])
