"""The launch tests' scenarios and the fail-safe rules, with nodes in processes of their own.

A process takes a second to start, so the nodes that a test does not start, kill or signal may run in the probe's.
"""

import json
import math
import re
import signal
import subprocess
import sys

import numpy as np
import pytest
from geometry_msgs.msg import PoseStamped, TwistStamped
from nav_msgs.msg import Odometry
from rcl_interfaces.srv import DescribeParameters
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import Image
from visualization_msgs.msg import MarkerArray

from deepdecs_ros.mobile.odometry import Motion
from deepdecs_ros.nodes import messages
from deepdecs_ros.nodes.drift_monitor import DriftMonitorNode
from deepdecs_ros.nodes.features import FeatureNode
from deepdecs_ros.testing import assert_agrees
from support import ROBOT_BUNDLE, scenarios
from support.bundles import with_falsified_prediction, with_policy
from support.probe import HEAD_ON, NOBODY, Robot

COLLIDING = np.array([0.0, 0.2, 0.1, -0.5, 0.0])


def test_the_simulation_agrees(processes, tmp_path):
    processes.deploy("/sim", use_sim_time=True, seed=1)
    processes.start("simulation", "/sim", legs=scenarios.LEGS, verdict_file=tmp_path / "verdict.json")
    assert processes.wait("/sim/simulation") == 0
    scenarios.the_simulation_agrees(tmp_path / "verdict.json")
    assert processes.log("/sim/controller").endswith("safe action: wait\n"), "it logs no table"


def test_a_false_prediction_ends_the_simulation_with_1(processes, probe, tmp_path):
    bundle, verdict = with_falsified_prediction(tmp_path / "false.bundle"), tmp_path / "verdict.json"
    probe.host(FeatureNode, "/sim")
    probe.host_decision_chain("/sim", bundle, use_sim_time=True, seed=1, verdict_timeout=30.0)
    processes.start("simulation", "/sim", legs=100, verdict_file=verdict, bundle=bundle)
    probe.until(verdict.exists, "the run is over")
    assert processes.wait("/sim/simulation") == 1
    for claimed, legs, message in ((bundle, 1, "DISAGREES"), (bundle, 101, "fewer than"), (ROBOT_BUNDLE, 1, "used")):
        with pytest.raises(AssertionError, match=message):
            assert_agrees(claimed, verdict, min_legs=legs)


def test_a_simulation_with_no_controller_gives_no_verdict(processes, tmp_path):
    processes.start("simulation", "/sim", patience=0.5, verdict_file=tmp_path / "verdict.json")
    assert processes.wait("/sim/simulation") == 2
    assert not (tmp_path / "verdict.json").exists()


def test_in_real_time_the_robot_moves_only_by_the_gated_command(processes, probe, tmp_path):
    processes.deploy("/live", without=("gate", "drift_monitor"), use_sim_time=True, seed=1)
    processes.start("simulation", "/live", real_time=True, speed=2.0, legs=1, verdict_file=tmp_path / "verdict.json")
    places = probe.record(Odometry, "/live/odom", lambda message: Motion.of(message).position)
    markers, ticks = probe.record(MarkerArray, "/live/markers"), probe.record(Clock, "/clock")
    decisions = probe.decisions("/live")
    probe.until(lambda: decisions and decisions[-1].action == "go", "the controller says go")
    places.clear()
    probe.until(lambda: len(places) > 60 and markers and ticks, "a simulated second has passed")
    assert set(places) == {0j}
    processes.start("gate", "/live", use_sim_time=True)
    for metres in range(1, 10):  # a starved machine is slow, and that is no failure
        probe.until(lambda metres=metres: abs(places[-1]) > metres, f"the robot has driven {metres} m")
    probe.until((tmp_path / "verdict.json").exists, "the leg is over")
    assert processes.wait("/live/simulation") == 3, "one leg cannot tell"
    assert abs(places[-1] - 10j) < 0.5
    assert {marker.ns for marker in markers[-1].markers} == {"robot", "obstacle", "goal"}
    assert ticks[-1].clock.sec >= 10
    assert json.loads((tmp_path / "verdict.json").read_text())["tally"]["legs"] == 1


def test_faults_stop_the_robot_and_it_recovers_from_each(processes, probe, tmp_path):
    processes.deploy("/robot", without=("drift_monitor",))
    controller, gloro = "/robot/controller", "/robot/gloro_verifier"
    probe.until_reported(controller, "safe action: no data yet")
    robot = scenarios.a_killed_verifier_stops_the_robot(probe, "/robot", lambda: processes.kill(gloro))

    other = with_policy(tmp_path / "other.bundle", {"go": 1.0})
    processes.start("verifier", "/robot", "gloro_verifier", verifier="gloro", bundle=other)
    probe.until_reported(controller, "different bundles: gloro loaded")
    robot.until_stopped()
    processes.kill(gloro)
    processes.start("verifier", "/robot", "gloro_verifier", verifier="gloro")
    robot.until_driving()

    for obstacle, words in ((None, "stale data"), (NOBODY._replace(heading=math.nan), "NaN")):
        robot.obstacle = obstacle
        probe.until_reported(controller, words)
        robot.until_stopped()
        robot.obstacle = NOBODY
        robot.until_driving()

    processes.kill(controller)
    probe.until_reported("/robot/gate", "stopped: the controller is late or dead")
    robot.until_stopped()
    processes.start("controller", "/robot")
    robot.until_driving()

    robot.obstacle = HEAD_ON
    robot.until_stopped()
    probe.until_reported(controller, "wait")


def test_a_damaged_bundle_fails_to_configure(processes, probe, tmp_path):
    bundle = scenarios.damaged_bundle(tmp_path / "damaged.bundle")
    processes.start("controller", "/robot", bundle=bundle)
    scenarios.a_damaged_bundle_fails_to_configure(probe, "/robot/controller", bundle)


def test_remapping_and_namespaces(probe):
    probe.host_deployment("/left", remap=["odom:=wheels/odom", "cmd_vel:=drive"])
    probe.host_deployment("/right")
    scenarios.two_robots_do_not_cross(probe)


def test_a_managed_gate_with_stamped_output(processes, probe):
    probe.host(FeatureNode, "/robot")
    probe.host_decision_chain("/robot")
    processes.start("gate", "/robot", autostart=False, stamped_output=True)
    robot = Robot(probe, "/robot", command=TwistStamped)
    assert probe.state_of("/robot/gate") == "unconfigured"
    assert probe.change_state("/robot/gate", "configure")
    for _ in range(2):
        assert probe.change_state("/robot/gate", "activate")
        robot.until_driving()
        assert probe.change_state("/robot/gate", "deactivate")
        probe.until(lambda: robot.speeds[-1] == 0, "the gate's last word is stop")
    request = DescribeParameters.Request(names=["decision_timeout"])
    (described,) = probe.call(DescribeParameters, "/robot/gate/describe_parameters", request).descriptors
    assert described.description and described.floating_point_range

    assert probe.change_state("/robot/gate", "activate")
    robot.until_driving()
    processes.running["/robot/gate"].send_signal(signal.SIGINT)
    probe.until(lambda: robot.speeds[-1] == 0, "Ctrl-C stops the robot")
    assert processes.wait("/robot/gate") == 0


def test_features_are_in_the_frame_of_the_leg_to_the_goal(probe):
    probe.host(FeatureNode, "/robot")
    Robot(probe, "/robot", HEAD_ON._replace(position=1 + 2j))
    places = probe.record(Image, "/robot/observation", lambda message: messages.observation_from(message).ravel()[:2])
    goal = PoseStamped()
    goal.pose.position.x = 10.0
    probe.every(0.1, lambda: probe.publish("/robot/goal_pose", goal))
    for frame, place, words in (("odom", [-0.2, 0.1], "ok"), ("map", [0.1, 0.2], "the goal is in map")):
        goal.header.frame_id = frame
        probe.until(lambda place=place: places and np.allclose(places[-1], place), f"the obstacle is at {place}")
        probe.until_reported("/robot/features", words)


@pytest.mark.parametrize("options", [[], ["--ros-args", "-p", "legs:=-5"]], ids=["made", "half made"])
def test_no_dds_participant_outlives_main(options):
    """Its threads would race with the libraries' destructors, and now and then crash a node as it exits."""
    script = (
        "from pathlib import Path; from deepdecs_ros.nodes.simulation import main; main(); "
        "print(*(name.read_text() for name in Path('/proc/self/task').glob('*/comm')))"
    )
    threads = subprocess.check_output([sys.executable, "-c", script, *options], text=True)
    assert "python" in threads
    assert "dds.ev" not in threads


def test_a_parameter_out_of_range_is_one_line(processes):
    processes.start("gate", "/robot", decision_timeout=1000.0)
    assert processes.wait("/robot/gate") == 2
    assert re.fullmatch(r"error: gate: .*decision_timeout.*\n", processes.log("/robot/gate"))


def test_at_50_hz_a_decision_is_held_and_a_flood_is_survived(processes, probe, tmp_path):
    bundle = with_policy(tmp_path / "b", {"wait": 0.9, "go": 0.1}, hold=1)
    processes.deploy("/robot", without=("features", "gate", "drift_monitor"), bundle=bundle, seed=1)
    decisions, sent = probe.decisions("/robot"), [COLLIDING]

    def observe():
        probe.publish("/robot/observation", messages.observation_message(sent[0], probe.now()))

    def draws():
        return {one.basis.number: one for one in decisions if one.basis and not one.fault}

    probe.every(0.02, observe)
    probe.until(lambda: len(draws()) >= 4, "the controller has drawn four times")
    stamps = [one.basis.stamp for one in draws().values()]
    luck = np.random.default_rng(1).random(10)
    assert all((one.action == "wait") == (luck[number - 1] < 0.9) for number, one in draws().items())
    assert min(np.diff(stamps)) >= 1e9
    assert len({one.stamp for one in decisions}) > 10 * len(stamps)
    assert draws()[max(draws())].basis.grades == {"confidence": 1, "gloro": 1}

    sent[0] = COLLIDING[:4]
    probe.until_reported("/robot/controller", "wrong shape: the network takes 5 values")
    sent[0] = COLLIDING
    for _ in range(5000):
        observe()
    ended = probe.now()
    probe.until(lambda: decisions[-1].stamp > ended and not decisions[-1].fault, "decisions are fresh again")


def test_drift_is_reported_and_can_stop_the_robot(probe, tmp_path):
    bundle = with_policy(tmp_path / "b", {"go": 1.0}, hold=0.001)
    probe.host_decision_chain("/robot", bundle, stop_on_drift=True)
    probe.host(DriftMonitorNode, "/robot", bundle=bundle)
    decisions = probe.decisions("/robot")
    probe.every(0.02, lambda: probe.publish("/robot/observation", messages.observation_message(COLLIDING, probe.now())))
    probe.until_reported("/robot/drift_monitor", "drift: the last")
    probe.until(lambda: decisions[-1].fault.startswith("drift:"), "the controller takes the safe action")
    assert decisions[-1].action == "wait"
