import csv
import unittest

import numpy as np
import pytest
from PIL import Image as Pillow
from sensor_msgs.msg import Image, JointState

from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.control.policy import Situation
from deepdecs_ros.nodes import messages
from deepdecs_ros.perception.outcomes import outcome_values
from support.launching import described, included, launch_testing
from support.probe import Probe

pytest.importorskip("tensorflow", reason="the example trains its network")
DISTANCES = [5.2, 3.1, 0.7]  # in each zone


@pytest.mark.launch_test
def generate_test_description():
    from support.camera import camera_example

    folder, _ = camera_example()
    bundle = folder / "out" / "controller.bundle"
    nodes = included("deploy", bundle=bundle, namespace="shuttle", features="false", gate="false", timeout=5.0)
    return described(nodes, folder=folder)


def one_frame_for_each_action(folder):
    """Each action of the table, with a zone and a validation image that the bundle answers with it."""
    bundle, found = Bundle.load(folder / "out" / "controller.bundle"), {}
    perceiver, policy = bundle.perceiver(), bundle.policy
    with (folder / "validation" / "frames.csv").open() as table:
        for row in csv.DictReader(table):
            pixels, zone = np.asarray(Pillow.open(folder / "validation" / row["file"])), int(row["zone"])
            (predicted,), (outcome,) = perceiver.perceive(pixels[None, ..., None])
            (action,) = policy.table[Situation((zone,), (), predicted, tuple(outcome_values(outcome, policy.grades)))]
            found.setdefault(action, (zone, pixels))
    return found


class TestWhileRunning(unittest.TestCase):
    def test_images_and_distances_give_the_decisions_of_the_table(self, folder):
        frames, random, shown = one_frame_for_each_action(folder), np.random.default_rng(0), []
        assert {"go", "stop"} <= set(frames)

        def publish():
            (zone, pixels), header = shown[-1], messages.header(probe.now(), "camera")
            noisy = pixels.copy()
            noisy[0, 0] = pixels[0, 0] + len(decisions) % 2  # a camera that repeats itself exactly is frozen
            noisy[-1, -1] = pixels[-1, -1] + random.integers(2)
            probe.publish("/shuttle/state", JointState(header=header, name=["distance"], position=[DISTANCES[zone]]))
            image = Image(header=header, height=24, width=24, step=24, encoding="mono8", data=noisy.tobytes())
            probe.publish("/shuttle/observation", image)

        with Probe() as probe:
            decisions = probe.decisions("/shuttle")
            probe.every(0.05, publish)
            for action, frame in frames.items():
                shown.append(frame)
                since = probe.now()

                def drawn(since=since):
                    return [one for one in decisions if one.basis and one.basis.stamp > since and not one.fault]

                probe.until(drawn, "the controller decides on this image")
                assert (drawn()[0].action, drawn()[0].basis.state) == (action, {"zone": frame[0]})


@launch_testing.post_shutdown_test()
class TestAfterwards(unittest.TestCase):
    def test_all_exit_cleanly(self, proc_info):
        launch_testing.asserts.assertExitCodes(proc_info)
