"""The gate on its own, with a played controller: the drive always gets its zero, and the gate says what it does."""

import dataclasses
import signal
import sys
import time

import pytest
from geometry_msgs.msg import Point, PointStamped, Twist, TwistStamped, Vector3
from rclpy.parameter import Parameter
from std_msgs.msg import Bool
from std_srvs.srv import SetBool

from deepdecs_ros.control.records import Cause
from deepdecs_ros.control.status import State
from deepdecs_ros.nodes import messages
from deepdecs_ros.nodes.gate import GateNode, MessageAge
from support import ROBOT_BUNDLE
from support.braking_bundle import WORLD, braking_bundle
from support.gate_rig import GateRig

PATIENT = {"decision_timeout": 30.0}
#: libc's sleep, called so that the interpreter stays locked, is as deaf as a hang in DDS but takes no CPU.
HANG = "lambda *_: __import__('ctypes').PyDLL(None).sleep(600)"
STALLS = {
    "closing a subscription": f"GateNode.destroy_subscription = {HANG}",
    "closing a publisher": f"GateNode.destroy_publisher = {HANG}",
    "destroying the node": f"GateNode.destroy_node = {HANG}",
    "each last zero": (
        "from deepdecs_ros.nodes.gate import Drive; send, finish = Drive.send, GateNode.finish; "
        "stalling = lambda *args: (send(*args), time.sleep(1)); "
        "GateNode.finish = lambda self: (setattr(Drive, 'send', stalling), finish(self))"
    ),
}


def start_altered(processes, change, *options):
    """A gate in its own process, after `change` has been run on its class."""
    script = f"import sys, time; from deepdecs_ros.nodes.gate import GateNode, main; {change}; sys.exit(main())"
    options = ["--ros-args", "-r", "__ns:=/robot", "-p", f"bundle:={ROBOT_BUNDLE}", *options]
    processes.run("/robot/gate", [sys.executable, "-c", script, *options])


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT])
def test_each_signal_ends_in_a_zero(processes, probe, number):
    rig = GateRig(probe, "/robot")
    processes.start("gate", "/robot", **PATIENT)
    rig.until_speed(rig.speed)
    processes.running["/robot/gate"].send_signal(number)
    assert processes.wait("/robot/gate") == 0
    rig.until_last_word_is_zero()


def test_each_deactivation_ends_in_a_zero(probe):
    rig, gate = GateRig(probe, "/robot"), probe.host(GateNode, "/robot", bundle=ROBOT_BUNDLE, **PATIENT)
    for _ in range(10):
        rig.until_speed(rig.speed)
        gate.trigger_deactivate()
        rig.until_last_word_is_zero()
        gate.trigger_activate()


@pytest.mark.parametrize("settings", [{"bundle": ROBOT_BUNDLE}, {"bundle": "missing"}, {"autostart": False}])
def test_a_gate_that_starts_sends_zero_to_a_drive_that_is_found_later(probe, settings):
    rig = GateRig(probe, "/robot", listens=False)
    rig.speed = None
    probe.host(GateNode, "/robot", **settings)
    probe.until(lambda: "/robot/gate" in probe.health, "the gate has started")
    speeds = probe.record(Twist, "/robot/cmd_vel", lambda twist: twist.linear.x)
    probe.until(lambda: speeds, "the drive hears from the gate")
    assert set(speeds) == {0}


def test_a_frozen_gate_passes_nothing_that_was_queued(processes, probe):
    rig = GateRig(probe, "/robot")
    processes.start("gate", "/robot")
    rig.until_speed(rig.speed)
    gate = processes.running["/robot/gate"]
    gate.send_signal(signal.SIGSTOP)
    rig.speed = 0.9
    rig.spin(0.3)
    rig.speed = None  # the controller goes on saying go
    rig.spin(0.5)
    gate.send_signal(signal.SIGCONT)
    rig.until_last_word_is_zero()
    rig.speed = 0.4
    rig.until_speed(0.4)
    assert 0.9 not in rig.speeds


@pytest.mark.parametrize("method", ["configure", "activate"])
def test_an_exception_while_starting_is_logged_shown_and_ends_the_process(processes, probe, method):
    start_altered(processes, f"GateNode.{method} = lambda self: 1 / 0")
    probe.until_reported("/robot/gate", f"crashed while trying to {method}: ZeroDivisionError")
    assert processes.wait("/robot/gate") == 1
    assert "Traceback" in processes.log("/robot/gate")


def test_an_exception_while_driving_ends_in_a_zero(processes, probe):
    rig = GateRig(probe, "/robot")
    start_altered(processes, "GateNode._on_in_the_way = lambda self, message: 1 / 0")
    rig.until_speed(rig.speed)
    probe.every(0.05, lambda: probe.publish("/robot/in_the_way", PointStamped()))
    probe.until_reported("/robot/gate", "crashed while running")
    assert processes.wait("/robot/gate") == 1
    rig.until_last_word_is_zero()


def test_a_node_that_hangs_as_it_ends_is_gone_all_the_same(processes, probe):
    start_altered(processes, f"GateNode.finish = {HANG}")
    probe.until_reported("/robot/gate", "no decision yet")
    processes.running["/robot/gate"].terminate()
    assert processes.wait("/robot/gate", seconds=30) == -signal.SIGALRM


@pytest.mark.parametrize("change", STALLS.values(), ids=STALLS)
def test_a_stall_in_dds_while_ending_costs_neither_the_last_zero_nor_the_exit_code(processes, probe, change):
    rig = GateRig(probe, "/robot")
    start_altered(processes, change, "-p", "decision_timeout:=30.0")
    rig.until_speed(rig.speed)
    processes.running["/robot/gate"].send_signal(signal.SIGINT)
    assert processes.wait("/robot/gate", seconds=30) == 0
    rig.until_last_word_is_zero()


def test_a_node_that_was_refused_and_then_hangs_in_dds_ends_with_2(processes):
    start_altered(processes, f"import gc; gc.collect = {HANG}", "-p", "decision_timeout:=1000.0")
    assert processes.wait("/robot/gate", seconds=30) == 2
    assert "decision_timeout" in processes.log("/robot/gate")


def test_a_command_with_an_old_stamp_is_stopped(probe):
    rig = GateRig(probe, "/robot")
    rig.speed, command = None, TwistStamped(header=messages.header(probe.now() - 60 * 10**9))
    command.twist.linear.x = 0.5
    probe.host(GateNode, "/robot", bundle=ROBOT_BUNDLE, stamped_input=True, **PATIENT)
    probe.every(0.02, lambda: probe.publish("/robot/cmd_vel_in", command))
    probe.until(lambda: rig.statuses and rig.statuses[-1].cause is Cause.STALE, "the gate calls it stale")
    assert not any(rig.speeds)
    command.header = messages.header(probe.now())
    rig.until_speed(0.5)


def test_a_name_is_remapped_once(probe):
    """The planner's cmd_vel is the gate's input, and its output goes elsewhere with another type."""
    remap = ["cmd_vel_in:=cmd_vel", "cmd_vel:=wheels"]
    gate = probe.host(GateNode, "/robot", remap=remap, bundle=ROBOT_BUNDLE, stamped_output=True)
    probe.publish("/robot/cmd_vel", Twist())
    probe.until(lambda: gate.types_on("cmd_vel_in") == {"Twist"}, "the planner is found")
    probe.until_reported("/robot/gate", "no decision yet")
    assert not [words for words in probe.said["/robot/gate"] if "carries" in words]


def test_it_ramps_up_and_says_when_it_is_blocked_and_by_whom(probe, tmp_path):
    bundle = tmp_path / "bundle"
    braking_bundle(dataclasses.replace(WORLD, acceleration=0.5, patience=0.5)).save(bundle)
    rig = GateRig(probe, "/robot", bundle)
    probe.host(GateNode, "/robot", bundle=bundle, **PATIENT)
    someone = PointStamped(header=messages.header(0, "odom"), point=Point(x=2.0, y=0.5))
    probe.every(0.1, lambda: probe.publish("/robot/in_the_way", someone))
    rig.action = "stop"
    probe.until_reported("/robot/gate", "s at (2.0, 0.5) in odom")
    probe.until(lambda: rig.statuses[-1].state is State.BLOCKED, "gate_status says blocked")
    assert rig.statuses[-1].seconds > 0.5 and rig.statuses[-1].in_the_way == (2.0, 0.5, "odom")
    assert not any(rig.speeds)

    rig.action, began = "go", time.monotonic()
    rig.until_speed(rig.speed)
    assert time.monotonic() - began > 0.7, "0.5 m/s takes a second, of which one command may gain a quarter"
    assert max(b - a for a, b in zip(rig.speeds, rig.speeds[1:], strict=False)) <= 0.1251
    assert rig.statuses[-1].state is State.PASSING


def test_standing_down_must_be_allowed_shows_and_runs_out(probe):
    def stand_down(namespace):
        return probe.call(SetBool, f"{namespace}/gate/stand_down", SetBool.Request(data=True))

    probe.host(GateNode, "/strict", bundle=ROBOT_BUNDLE)
    refusal = stand_down("/strict")
    assert not refusal.success and "stand_down_seconds" in refusal.message

    rig, told = GateRig(probe, "/robot"), probe.record(Bool, "/robot/stood_down", lambda message: message.data)
    rig.action = "wait"
    probe.host(GateNode, "/robot", bundle=ROBOT_BUNDLE, stand_down_seconds=2.0, **PATIENT)
    assert stand_down("/robot").success
    rig.until_speed(rig.speed)
    rig.speed = None
    rig.until_last_word_is_zero()
    probe.until(lambda: told[-1:] == [False], "the other nodes are told")
    assert told[0] and State.STOOD_DOWN in {status.state for status in rig.statuses}
    assert any("stood down" in words for words in probe.said["/robot/gate"])


def test_a_silent_planner_ends_in_a_zero_and_no_other_component_passes(probe):
    rig, sent = GateRig(probe, "/robot"), probe.record(Twist, "/robot/cmd_vel")
    probe.host(GateNode, "/robot", bundle=ROBOT_BUNDLE, **PATIENT)
    rig.until_speed(rig.speed)
    rig.speed = None
    wild = Twist(linear=Vector3(x=0.5, z=3.0), angular=Vector3(x=1.0, y=1.0, z=4.0))
    probe.publish("/robot/cmd_vel_in", wild)
    probe.until(lambda: Twist(linear=Vector3(x=0.25), angular=Vector3(z=2.0)) in sent, "the command is limited")
    probe.until(lambda: sent[-1] == Twist(), "the gate gives up on the planner")


def test_a_drive_of_the_other_type_is_a_fault_that_names_the_parameter(processes, probe):
    rig = GateRig(probe, "/robot", listens=False)
    probe.record(TwistStamped, "/robot/cmd_vel")
    processes.start("gate", "/robot", **PATIENT)
    probe.until(lambda: rig.statuses and rig.statuses[-1].cause is Cause.WRONG_TYPE, "gate_status has the fault")
    assert "stamped_output" in rig.statuses[-1].reason
    probe.until_reported("/robot/gate", "stamped_output")


def test_another_publisher_on_cmd_vel_is_named(probe):
    GateRig(probe, "/robot")
    probe.host(GateNode, "/robot", bundle=ROBOT_BUNDLE, **PATIENT)
    probe.publish("/robot/cmd_vel", Twist())
    probe.until_reported("/robot/gate", "probe can bypass the gate")


def test_a_parameter_takes_effect_or_is_rejected(probe):
    rig, gate = GateRig(probe, "/robot"), probe.host(GateNode, "/robot", bundle=ROBOT_BUNDLE, **PATIENT)

    def is_accepted(**values):
        return gate.set_parameters_atomically([Parameter(key, value=one) for key, one in values.items()]).successful

    assert is_accepted(max_speed=0.25)
    rig.until_speed(0.25)
    assert not is_accepted(max_speed=float("nan"))
    assert not is_accepted(max_speed=0.1, stamped_output=True)
    assert not is_accepted(use_sim_time=True) and not is_accepted(autostart=False)
    rig.until_speed(0.25)

    gate.trigger_deactivate()
    assert is_accepted(bundle="missing")
    gate.trigger_activate()
    assert not gate.is_active and "missing" in gate.failure


def test_all_that_was_queued_during_a_freeze_is_old_each_time():
    age = MessageAge()
    for woke in (10, 20):
        assert age.measure(woke - 4, woke - 3.999, 0.3) < 0.01
        assert [age.measure(woke - delay, woke, 0.3) for delay in (3, 2.9, 1)] == pytest.approx([3, 2.9, 1])


@pytest.mark.parametrize(("offset", "late"), [(-40.0, 0), (0.1, 0), (40.0, 6)])
def test_a_sender_whose_clock_is_off_is_soon_believed_and_its_delays_still_show(offset, late):
    age = MessageAge()
    assert sum(age.measure(100 + step / 4 - offset, 100 + step / 4, 0.3) > 0.3 for step in range(20)) == late
    assert age.measure(110 - offset, 111, 0.3) > 0.9


def test_a_gate_that_would_hear_its_own_output_starts_only_in_shadow_mode(probe):
    options = {"bundle": ROBOT_BUNDLE, "remap": ["cmd_vel_in:=cmd_vel"]}
    assert "only in shadow mode" in probe.host(GateNode, "/looped", **options).failure
    gate = probe.host(GateNode, "/shadowed", shadow=True, **options)
    assert gate.is_active
    gate.trigger_deactivate()
    assert not gate.set_parameters([Parameter("shadow", value=False)])[0].successful
    assert probe.node.count_publishers("/shadowed/cmd_vel") == 0
