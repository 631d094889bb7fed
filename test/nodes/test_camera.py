"""A camera's frames, in the encodings that drivers use, through the nodes."""

import io
import time

import numpy as np
import pytest
from diagnostic_msgs.msg import DiagnosticArray
from rclpy.qos import qos_profile_sensor_data
from sensor_msgs.msg import CompressedImage, Image

from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.nodes import messages
from deepdecs_ros.nodes.perception import PerceptionNode


@pytest.fixture(scope="module")
def pipeline(tmp_path_factory):
    # Not at the top: under launch_testing, a module that skips on import takes its whole folder with it.
    pytest.importorskip("stormpy")
    from deepdecs import Pipeline
    from support.onnx_models import coloured_pictures, red_detector, two_class_study

    folder, (pictures, labels) = tmp_path_factory.mktemp("camera"), coloured_pictures(20)
    red_detector(folder / "net.onnx")
    np.savez(folder / "test.npz", inputs=(pictures.transpose(0, 3, 1, 2) / 255).astype(np.float32), labels=labels)
    verifiers = [{"name": "agreement", "thresholds": 1}]
    pipeline = Pipeline(two_class_study(folder, "net.onnx", {"test": "test.npz"}, verifiers), folder / "out")
    pipeline.select()
    return pipeline, folder / "out" / "controller.bundle", pictures


def raw(pixels, encoding, padding=0):
    rows = [row.tobytes() + bytes(padding) for row in pixels]
    big_endian = pixels.dtype.byteorder == ">"
    return Image(height=6, width=8, step=len(rows[0]), encoding=encoding, is_bigendian=big_endian, data=b"".join(rows))


def png(pixels):
    from PIL.Image import fromarray

    buffer = io.BytesIO()
    fromarray(pixels).save(buffer, "PNG")
    return CompressedImage(format="rgb8; png compressed bgr8", data=buffer.getvalue())


def test_frames_are_converted_to_what_was_measured_or_stop_the_robot(probe, pipeline):
    _, bundle, pictures = pipeline
    hazard = pictures[1]
    expected = Bundle.load(bundle).perceiver().infer(hazard[None] / 255)[1][0]
    probe.host_decision_chain("/camera", bundle, verdict_timeout=60.0, data_timeout=60.0)
    predictions = probe.record(DiagnosticArray, "/camera/prediction", messages.report_from)
    verdicts = probe.record(DiagnosticArray, "/camera/verdict", messages.report_from)

    def send(message, stamp):
        message.header = messages.header(stamp)
        probe.deliver("/camera/observation" + "/compressed" * isinstance(message, CompressedImage), message)

    def predicted(message):
        stamp = probe.now()
        send(message, stamp)
        probe.until(lambda: predictions and predictions[-1].stamp == stamp, "the frame is perceived")
        return predictions[-1]

    for message in (
        png(hazard),
        raw(hazard, "rgb8"),
        raw(hazard[..., ::-1], "bgr8", padding=5),
        raw(np.dstack([hazard, np.zeros((6, 8), np.uint8)]), "rgba8"),
        raw((hazard[..., ::-1].astype(np.uint16) * 257).astype(">u2"), "bgr16"),
    ):
        prediction = predicted(message)
        assert (prediction.predicted, prediction.logits) == (1, pytest.approx(expected))
        probe.until(lambda at=prediction.stamp: verdicts and verdicts[-1].stamp == at, "the verifier has seen it too")
        assert verdicts[-1].grade == 1

    # image_transport sends a frame both ways.
    count = len(predictions)
    send(png(hazard), predictions[-1].stamp)
    assert "values from" in predicted(raw(hazard.astype(np.float32), "32FC3")).fault
    assert len(predictions) == count + 1
    assert "other channels" in predicted(raw(hazard[..., :1], "mono8")).fault
    probe.until(lambda: "other channels" in probe.health["/camera/perception"], "the cause is on /diagnostics")


@pytest.mark.parametrize(("qos", "subscriptions"), [(10, 2), (qos_profile_sensor_data, 1)])
def test_large_frames_come_reliably_where_that_is_offered_and_each_frame_counts_once(
    probe, pipeline, qos, subscriptions
):
    namespace = f"/large{subscriptions}"
    probe.host(PerceptionNode, namespace, bundle=pipeline[1])
    camera = probe.node.create_publisher(Image, f"{namespace}/observation", qos)
    predictions = probe.record(DiagnosticArray, f"{namespace}/prediction", messages.report_from)
    checked = time.monotonic() + 1.5
    probe.until(lambda: time.monotonic() > checked and camera.get_subscription_count() == subscriptions, "it is heard")
    large = Image(height=480, width=640, step=1920, encoding="rgb8", data=bytes(480 * 1920))
    for stamp, frame in enumerate([large, raw(pipeline[2][0], "rgb8")] * 2, 1):
        frame.header = messages.header(stamp)
        camera.publish(frame)
        probe.until(lambda at=stamp: predictions and predictions[-1].stamp == at, "the frame is perceived")
        probe.settle()
    assert [one.stamp for one in predictions] == [1, 2, 3, 4]


def test_arrays_with_their_channels_first_can_be_replayed(pipeline):
    lines = list(pipeline[0].replay(2))
    assert lines == ["truly clear; clear predicted, steady: go", "truly hazard; hazard predicted, steady: halt"]
