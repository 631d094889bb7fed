"""Three people with known paths, and bags of them as a robot's detector would record them."""

import math

import numpy as np
from rosbags.rosbag2 import CompressionFormat, CompressionMode, StoragePlugin, Writer
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from deepdecs.mobile.recordings.options import TrackOptions
from deepdecs.mobile.recordings.recording import read_recording

EPOCH = 1_700_000_000
#: id, first and last tenth of a second, where they are at time 0, and their velocity.
WALKS = [(7, 0, 80, 1.125 + 2j, 1.25), (3, 20, 120, 9.5 - 3j, -0.5 + 1j), (12, 95, 150, 18 + 8.25j, -1.5)]
ROWS = [
    (tenth / 10, name, round((start + velocity * tenth / 10).real, 4), round((start + velocity * tenth / 10).imag, 4))
    for tenth in range(151)
    for name, first, last, start, velocity in WALKS
    if first <= tenth <= last
]


def read_tracks(given, options=None):
    return read_recording(given, options or TrackOptions()).tracks


def assert_walks(tracks, *, start=0.0, tolerance=1e-6):
    """`tracks` holds ROWS and nothing else, beginning at the time `start`."""
    assert tracks.count == len(WALKS)
    for person, (name, *_) in zip(np.argsort(tracks.first), WALKS, strict=True):
        times, positions = tracks.path(person)
        np.testing.assert_allclose(times - start, [row[0] for row in ROWS if row[1] == name], rtol=0, atol=1e-5)
        expected = [complex(*row[2:]) for row in ROWS if row[1] == name]
        np.testing.assert_allclose(positions, expected, rtol=0, atol=tolerance)


STORE = get_typestore(Stores.ROS2_JAZZY)
for _name, _fields in {
    "ObjectHypothesis": "string class_id\nfloat64 score",
    "ObjectHypothesisWithPose": "vision_msgs/ObjectHypothesis hypothesis\ngeometry_msgs/PoseWithCovariance pose",
    "BoundingBox3D": "geometry_msgs/Pose center\ngeometry_msgs/Vector3 size",
    "Detection3D": "std_msgs/Header header\nObjectHypothesisWithPose[] results\nBoundingBox3D bbox\nstring id",
    "Detection3DArray": "std_msgs/Header header\nDetection3D[] detections",
}.items():
    STORE.register(get_types_from_msg(_fields, f"vision_msgs/msg/{_name}"))


def make(kind, **given):
    """A message of `kind`, such as "std_msgs/Header", whose other fields are zero or empty."""
    kind = kind if "/msg/" in kind else kind.replace("/", "/msg/")
    for name, (node, detail) in STORE.fielddefs[kind][1]:
        if name in given:
            continue
        if node.name == "BASE":
            given[name] = "" if detail[0] == "string" else 0
        elif node.name == "NAME":
            given[name] = make(detail)
        else:
            (inner, inner_detail), length = detail
            given[name] = np.zeros(length, dtype=inner_detail[0]) if inner.name == "BASE" else []
    return STORE.types[kind](**given)


def header(time, frame):
    seconds, nanoseconds = divmod(EPOCH * 10**9 + round(time * 1e9), 10**9)
    stamp = make("builtin_interfaces/Time", sec=seconds, nanosec=nanoseconds)
    return make("std_msgs/Header", stamp=stamp, frame_id=frame)


def pose(point, yaw=0.0):
    """`point` is x + iy, or (x, y, z)."""
    x, y, z = point if isinstance(point, tuple) else (point.real, point.imag, 0.0)
    turn = make("geometry_msgs/Quaternion", z=math.sin(yaw / 2), w=math.cos(yaw / 2))
    return make("geometry_msgs/Pose", position=make("geometry_msgs/Point", x=x, y=y, z=z), orientation=turn)


def poses(time, frame, people):
    """`people` are pairs of an id and a point."""
    return make("geometry_msgs/PoseArray", header=header(time, frame), poses=[pose(point) for _, point in people])


def markers(time, frame, people):
    shapes = [
        make("visualization_msgs/Marker", header=header(time, frame), id=name, type=kind, ns=space, pose=pose(point))
        for name, point in people
        for kind, space in ((3, "bodies"), (9, "labels"))
    ]
    return make("visualization_msgs/MarkerArray", markers=shapes)


def boxes(time, frame, people):
    found = [
        make("vision_msgs/Detection3D", id=f"p{name}", bbox=make("vision_msgs/BoundingBox3D", center=pose(point)))
        for name, point in people
    ]
    return make("vision_msgs/Detection3DArray", header=header(time, frame), detections=found)


def odometry(time, frame, child, placed):
    estimate = make("geometry_msgs/PoseWithCovariance", pose=placed)
    return make("nav_msgs/Odometry", header=header(time, frame), child_frame_id=child, pose=estimate)


def tf(time, parent, child, placed):
    shift = make("geometry_msgs/Vector3", x=placed.position.x, y=placed.position.y, z=placed.position.z)
    transform = make("geometry_msgs/Transform", translation=shift, rotation=placed.orientation)
    stamped = make(
        "geometry_msgs/TransformStamped", header=header(time, parent), child_frame_id=child, transform=transform
    )
    return make("tf2_msgs/TFMessage", transforms=[stamped])


def write_bag(path, entries, storage="MCAP", compression=None):
    """`entries` are the time of receipt, the topic and the message."""
    writer = Writer(path, version=9, storage_plugin=StoragePlugin[storage])
    if compression:
        writer.set_compression(CompressionMode[compression], CompressionFormat.ZSTD)
    with writer:
        connections = {}
        for time, topic, message in sorted(entries, key=lambda entry: entry[0]):
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, message.__msgtype__, typestore=STORE)
            data = STORE.serialize_cdr(message, message.__msgtype__)
            writer.write(connections[topic], EPOCH * 10**9 + round(time * 1e9), data)
    return path
