"""The composed runtime: one process in which each node still is what it is alone."""

import signal
import sys

from diagnostic_msgs.msg import DiagnosticArray
from sensor_msgs.msg import Image

from deepdecs_ros.nodes import messages
from support import CONFIG, ROBOT_BUNDLE
from support.probe import HEAD_ON, NOBODY, Robot
from support.processes import executable

NODES = ("features", "perception", "confidence_verifier", "gloro_verifier", "controller", "drift_monitor")
OPTIONS = ["--ros-args", "-r", "__ns:=/robot", "--params-file", CONFIG / "nodes.yaml", "-p", f"bundle:={ROBOT_BUNDLE}"]
RENAMED = ["-r", "__node:=as_a_launch_file_might"]
#: A user's verifier, which hangs for as long as a file is there.
HANGING = """
import os, sys, time
from deepdecs_ros.nodes.runtime import main
from deepdecs_ros.perception import verifiers

class Hanging(verifiers.GloRo):
    def score(self, inputs, logits):
        while os.path.exists({flag!r}):
            time.sleep(0.05)
        return super().score(inputs, logits)

verifiers._BUILT_IN["gloro"] = Hanging
sys.exit(main())
"""


def test_each_node_keeps_its_topics_lifecycle_and_diagnostics(processes, probe):
    processes.run("/robot/runtime", [executable("runtime"), "--without=guarantee_monitor", *OPTIONS, *RENAMED])
    processes.start("gate", "/robot")
    robot = Robot(probe, "/robot")
    robot.until_driving()
    probe.until(lambda: set(probe.health) >= {f"/robot/{name}" for name in NODES}, "all report")
    assert "/robot/guarantee_monitor" not in probe.health
    probe.until(lambda: not probe.node.count_subscribers("/robot/prediction"), "predictions are handed on by calls")
    verdicts = probe.record(DiagnosticArray, "/robot/verdict", lambda message: messages.report_from(message).source)
    probe.until(lambda: set(verdicts) == {"confidence", "gloro"}, "an inner topic is heard from outside")

    assert probe.change_state("/robot/gloro_verifier", "deactivate")
    probe.until_reported("/robot/controller", "late or dead: gloro")
    robot.until_stopped()
    assert probe.change_state("/robot/gloro_verifier", "activate")
    robot.until_driving()

    wrong = probe.every(0.02, lambda: probe.publish("/robot/observation", Image(header=messages.header(probe.now()))))
    probe.until(
        lambda: any("perception: " in words for words in probe.said["/robot/controller"]), "a stranger is heard"
    )
    wrong.cancel()
    robot.until_driving()

    processes.running["/robot/runtime"].send_signal(signal.SIGSTOP)
    robot.until_stopped()
    processes.running["/robot/runtime"].send_signal(signal.SIGCONT)
    robot.until_driving()
    robot.obstacle = HEAD_ON
    probe.until_reported("/robot/controller", "wait")
    robot.until_stopped()


def test_a_verifier_that_hangs_holds_up_neither_the_controller_nor_the_end(processes, probe, tmp_path):
    flag = tmp_path / "hang"
    script = HANGING.format(flag=str(flag))
    processes.run("/robot/runtime", [sys.executable, "-c", script, "--without=guarantee_monitor", *OPTIONS])
    Robot(probe, "/robot", NOBODY._replace(position=3 + 0j))
    decisions = probe.decisions("/robot")
    probe.until(lambda: decisions and decisions[-1].basis and not decisions[-1].fault, "the controller draws")
    flag.touch()
    probe.until_reported("/robot/controller", "late or dead: gloro")
