"""What must hold of the played robot, whether launch started it and the nodes or a test did."""

import json
import sys
from pathlib import Path

from std_msgs.msg import String

from support import played_robot
from support.crowd_bundle import WORLD, saved_crowd_bundle

#: The features node's parameters for the played robot's detector.
MOUNTING = {"sensor_frame": "laser", "sensor_pose": list(played_robot.LASER)}
#: A script of the played robot, and what the gate then reports.
LASTING_FAULTS = {
    "silent": "stopped: stale data: no new observation",
    "unknown frame": "stopped: features: unknown frame 'sonar'",
    "NaN person": "stopped: features: a detection holds NaN",
    "NaN odom": "stopped: features: the odometry holds NaN",
    "NaN command": "stopped: the command holds NaN",
}
KILLED_NODES = ("features", "controller", "gate")


def bundle_in(folder):
    """Its margin leaves room for the robot's brakes, and for a busy machine."""
    return saved_crowd_bundle(Path(folder) / "crowd.bundle", margin=0.5)


def robot_command(namespace, *options, gated=True):
    remap = [] if gated else ["-r", "cmd_vel:=cmd_vel_in"]
    return [sys.executable, played_robot.__file__, *options, "--ros-args", "-r", f"__ns:={namespace}", *remap]


class Stage:
    """Directs the played robot in `namespace`. `stage["metres"]` reads its latest report."""

    def __init__(self, probe, namespace):
        self.probe, self.namespace = probe, namespace
        self.reports = probe.record(String, f"{namespace}/report", lambda message: json.loads(message.data))
        probe.until(lambda: self.reports, "the robot reports")

    def __getitem__(self, key):
        return self.reports[-1][key]

    def play(self, script):
        self.probe.deliver(f"{self.namespace}/script", String(data=script))
        self.probe.until(lambda: self["script"] == script, f"the robot plays '{script}'")

    def until_it_drives(self, metres=0.2):
        start = self["metres"]
        self.probe.until(lambda: self["metres"] > start + metres and self["commanded"], "the robot drives")

    def until_it_stands(self, *, told=True):
        """`told`: by a zero command, and not by its drive's own timeout."""
        self.probe.until(lambda: not self["speed"] and not (told and self["commanded"]), "the robot stands")


def someone_crosses_and_it_stops_and_goes_on(stage):
    decisions = stage.probe.decisions(stage.namespace)

    def stands_for_someone():
        return decisions and not decisions[-1].fault and decisions[-1].action == "wait" and not stage["speed"]

    stage.until_it_drives()
    stage.play("crossing")
    stage.probe.until(stands_for_someone, "the robot stands for the person who crosses")
    crossings = stage["crossings"]
    stage.play("calm")
    stage.probe.until(lambda: stage["crossings"] > crossings, "they have crossed")
    stage.until_it_drives(1.0)
    assert stage["contacts"] == 0
    assert abs(stage["top_speed"] - WORLD.speed) < 1e-9 < played_robot.WISHED_SPEED - WORLD.speed
    assert stage["off_path"] < 0.3


def with_the_gate_out_it_hits_them(stage):
    stage.play("crossing")
    stage.probe.until(lambda: stage["crossings"], "someone has crossed")
    assert stage["contacts"] == stage["crossings"]


def each_lasting_fault_holds_it_until_it_ends(stage):
    for script, words in LASTING_FAULTS.items():
        stage.until_it_drives()
        stage.play(script)
        stage.probe.until_reported(f"{stage.namespace}/gate", words)
        stage.until_it_stands()
        stood_at, later = stage["metres"], len(stage.reports) + 6
        stage.probe.until(lambda later=later: len(stage.reports) > later, "a look has passed")
        assert stage["metres"] == stood_at, script
        stage.play("calm")
    stage.until_it_drives()


def a_jump_in_time_stops_it_for_a_moment(stage):
    decisions = stage.probe.decisions(stage.namespace)
    for script in ("back", "forward"):
        stage.until_it_drives()
        stage.probe.until(lambda: decisions, "decisions are heard")
        stops, stamp = stage["stops"], decisions[-1].stamp
        stage.play(script)
        stage.probe.until(lambda stops=stops: stage["stops"] > stops, "the gate stops the robot")
        stage.until_it_drives(0.5)
        assert (decisions[-1].stamp - stamp) / played_robot.JUMP_NANOSECONDS * (1 if script == "forward" else -1) > 0.3
    assert "time jumped back" in {decision.fault for decision in decisions}


def a_killed_node_stops_it_until_it_is_back(stage, kill, restart):
    """Both take a node's full name."""
    for name in KILLED_NODES:
        stage.until_it_drives()
        kill(f"{stage.namespace}/{name}")
        stage.until_it_stands(told=name != "gate")
        restart(f"{stage.namespace}/{name}")
    stage.until_it_drives()
