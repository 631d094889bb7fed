"""The sources' own readers of serialised messages, against what rclpy makes of them."""

import numpy as np
import pytest
from geometry_msgs.msg import Point, Pose, PoseArray, Quaternion
from rclpy.serialization import serialize_message
from std_msgs.msg import ColorRGBA
from visualization_msgs.msg import Marker, MarkerArray, UVCoordinate

from deepdecs_ros.mobile.sources.cdr import MISREAD, Wire
from deepdecs_ros.mobile.sources.markers import MarkerSource
from deepdecs_ros.mobile.sources.pose_array import PoseSource
from deepdecs_ros.nodes import messages


def some_pose(random):
    x, y, z, turn = random.normal(size=4).tolist()
    return Pose(position=Point(x=x, y=y, z=z), orientation=Quaternion(z=turn))


def some_marker(random, frame):
    """Each field of varying length is often empty, and otherwise has any alignment."""

    def few():
        return int(random.integers(10)) * (random.random() < 0.25)

    marker = Marker(header=messages.header(int(random.integers(2**60)), frame), pose=some_pose(random), ns="é" * few())
    marker.id, marker.type = int(random.integers(-99, 99)), int(random.choice([1, 3, 3, 3, 4, 7, 9]))
    marker.action = int(random.choice([0] * 20 + [2, 3]))
    marker.points = [some_pose(random).position for _ in range(few())]
    marker.colors, marker.uv_coordinates = [ColorRGBA(a=1.0)] * few(), [UVCoordinate(u=1.0)] * few()
    marker.text, marker.mesh_resource, marker.texture_resource = "t" * few(), "m" * few(), "r" * few()
    marker.texture.format, marker.texture.data, marker.mesh_file.data = "f" * few(), [7] * few(), [9] * few()
    return marker


@pytest.mark.parametrize("seed", range(12))
def test_the_wire_gives_what_the_message_gives(seed):
    random, frame = np.random.default_rng(seed), "/base_link_x"[: seed + 1]
    poses = PoseArray(header=messages.header(seed, frame), poses=[some_pose(random) for _ in range(seed)])
    markers = MarkerArray(markers=[some_marker(random, frame) for _ in range(8 * seed)])
    for source, message in ((PoseSource(), poses), (MarkerSource(), markers)):
        serialised = serialize_message(message)
        np.testing.assert_equal(source.read_wire(Wire(serialised)), source.read(message))
        for other_layout in (serialised[:-5], serialised + bytes(8), b"\x00\x00" + serialised[2:]):
            with pytest.raises(MISREAD):
                source.read_wire(Wire(other_layout))
