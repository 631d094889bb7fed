"""A features node that is fed one frame at a time."""

from geometry_msgs.msg import Point, Pose, PoseArray
from sensor_msgs.msg import Image
from visualization_msgs.msg import Marker, MarkerArray

from deepdecs_ros.mobile.odometry import Motion
from deepdecs_ros.nodes import messages
from deepdecs_ros.nodes.features import FeatureNode

START, FRAME = 1_766_000_000_123_456_789, 100_000_000


def poses(stamp, points, frame="odom"):
    return PoseArray(header=messages.header(stamp, frame), poses=[Pose(position=point) for point in points])


def flat(positions):
    return [Point(x=position.real, y=position.imag) for position in map(complex, positions)]


def markers(stamp, positions):
    header = messages.header(stamp, "odom")
    people = [
        Marker(header=header, ns="people", id=number, type=Marker.CYLINDER, pose=Pose(position=point))
        for number, point in enumerate(flat(positions))
    ]
    return MarkerArray(markers=[Marker(header=header, action=Marker.DELETEALL), *people])


def odometry(stamp, position=0j, heading=0.0):
    return messages.odometry_message(Motion(stamp, position, heading), "odom", "base_link")


class Feed:
    """A features node in /robot. `send` gives the observation that its messages lead to."""

    def __init__(self, probe, bundle, **parameters):
        self._probe = probe
        probe.host(FeatureNode, "/robot", bundle=bundle, **parameters)
        self.heard = probe.record(Image, "/robot/observation")

    def send(self, *pairs):
        self.heard.clear()
        for topic, message in pairs:
            self._probe.deliver(f"/robot/{topic}", message)
        self._probe.until(lambda: self.heard, "there is an observation")
        self.last = self.heard[-1]
        return messages.observation_from(self.last)[..., 0]
