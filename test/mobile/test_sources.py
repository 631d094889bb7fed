"""With the message classes of `rosbags`; test/nodes sends rclpy's."""

import math

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.odometry import Pose
from deepdecs_ros.mobile.sources import DEFINITIONS, SOURCE_OF
from deepdecs_ros.mobile.sources.base import Selection

typesys = pytest.importorskip("rosbags.typesys", reason="rosbags comes with the offline extra")
STORE = typesys.get_typestore(typesys.Stores.ROS2_JAZZY)
for full_name, definition in DEFINITIONS.items():
    STORE.register(typesys.get_types_from_msg(definition, full_name))
TYPES = STORE.types
STAMP = 1_766_000_000_123_456_789
ARROW, SPHERE, CYLINDER, LINE_STRIP, SPHERE_LIST, TEXT = 0, 2, 3, 4, 7, 9
DELETE, DELETE_ALL = 2, 3


def make(name, /, **given):
    kind = TYPES[name.replace("/", "/msg/")]
    return kind(**{field: given.get(field) for field in kind.__annotations__ if field.islower() and field[0] != "_"})


def header(stamp=STAMP, frame="laser"):
    seconds, rest = divmod(stamp, 10**9)
    return make("std_msgs/Header", stamp=make("builtin_interfaces/Time", sec=seconds, nanosec=rest), frame_id=frame)


def point(x, y, z=0.0):
    return make("geometry_msgs/Point", x=x, y=y, z=z)


def pose(x, y, z=0.0, quaternion=(0, 0, 0, 1)):
    orientation = make("geometry_msgs/Quaternion", **dict(zip("xyzw", quaternion, strict=True)))
    return make("geometry_msgs/Pose", position=point(x, y, z), orientation=orientation)


def marker(number=0, x=0.0, y=0.0, z=0.0, **given):
    fields = {"header": header(), "ns": "people", "id": number, "type": CYLINDER, "action": 0, "pose": pose(x, y, z)}
    return make("visualization_msgs/Marker", **(fields | given))


def detections_from(message):
    return SOURCE_OF[message.__msgtype__]().read(message)


def read(*markers):
    return detections_from(make("visualization_msgs/MarkerArray", markers=list(markers)))


def test_poses_have_no_ids_and_the_stamp_is_exact():
    found = detections_from(make("geometry_msgs/PoseArray", header=header(frame="/laser"), poses=[pose(1, 2, 3)]))
    assert (found.stamp, found.frame, found.points.tolist(), found.ids) == (STAMP, "laser", [[1, 2, 3]], None)
    assert found.positions.tolist() == [1 + 2j]


def test_only_the_solid_markers_that_stay_are_people():
    found = read(
        marker(9, 9, 9),
        marker(action=DELETE_ALL, ns="", header=header(0, "")),
        marker(4, 1, 2, 0.8),
        marker(5, 1, 2, 1.6, type=SPHERE),
        marker(6, 1, 2, 2.0, type=TEXT),
        marker(7, 5, 5, type=ARROW),
        marker(8, 7, 7),
        marker(8, action=DELETE),
        marker(4, 3, 4, ns="others"),
    )
    assert (found.stamp, found.frame, found.positions.tolist()) == (STAMP, "laser", [1 + 2j, 3 + 4j])
    assert found.ids[0] == read(marker(4, 8, 8)).ids[0] != found.ids[1]


def test_nobody():
    assert (read().stamp, read().points.shape) == (None, (0, 3))
    for only in (marker(action=DELETE_ALL), marker(action=DELETE), marker(type=TEXT)):
        assert (read(only).stamp, read(only).points.shape) == (STAMP, (0, 3))


def test_markers_that_share_an_id_are_people_without_ids():
    found = read(marker(0, 1, 1), marker(0, 2, 2))
    assert (found.positions.tolist(), found.ids) == ([1 + 1j, 2 + 2j], None)


def test_a_list_marker_holds_a_person_at_each_point():
    turned = pose(10, 0, quaternion=(0, 0, 1, 1))
    found = read(marker(type=SPHERE_LIST, pose=turned, points=[point(1, 0), point(2, 0)]))
    assert (found.positions, found.ids) == (pytest.approx([10 + 1j, 10 + 2j]), None)


@pytest.mark.parametrize(
    ("markers", "words"),
    [
        ([marker(0, math.nan)], "NaN"),
        ([marker(type=LINE_STRIP)], "only lines or arrows"),
        ([marker(0), marker(1, header=header(frame="camera"))], "several frames: camera, laser"),
    ],
)
def test_unclear_markers_are_never_read_as_nobody(markers, words):
    with pytest.raises(InputError, match=words):
        read(*markers)


def test_poses_turn_as_scipy_s_do():
    random = np.random.default_rng(0)
    for angles, points in zip(random.uniform(-3, 3, (10, 3)), random.normal(size=(10, 4, 3)), strict=True):
        rotation = Rotation.from_euler("xyz", angles)
        message, expected = pose(1, 2, 3, rotation.as_quat()), rotation.apply(points) + np.array([1, 2, 3])
        assert Pose.from_angles(1, 2, 3, *angles).apply(points) == pytest.approx(expected)
        assert Pose.of(message.position, message.orientation).apply(points) == pytest.approx(expected)


def box(name, score, centre, size=(0.5, 0.5, 1.7), place=(0, 0, 0), track=""):
    guess = make("vision_msgs/ObjectHypothesis", class_id=name, score=score)
    at = make("geometry_msgs/PoseWithCovariance", pose=pose(*place))
    result = make("vision_msgs/ObjectHypothesisWithPose", hypothesis=guess, pose=at)
    bounds = make("vision_msgs/BoundingBox3D", center=pose(*centre), size=point(*size))
    return make("vision_msgs/Detection3D", header=header(), results=[result], bbox=bounds, id=track)


def boxes(*detections, selection=None):
    message = make("vision_msgs/Detection3DArray", header=header(), detections=list(detections))
    return SOURCE_OF[message.__msgtype__](selection).read(message)


def test_an_oak_camera_s_box_is_in_pixels_and_its_hypothesis_in_metres():
    in_picture = ("15", 0.9, (208, 150, 0), (60, 210, 0.01))
    found = boxes(box(*in_picture, place=(0.4, 0.1, 2.5)), box("", 0, (1, 2, 0), place=(9, 9, 9)))
    assert found.points.tolist() == [[0.4, 0.1, 2.5], [1, 2, 0]]
    with pytest.raises(InputError, match="has no distance"):
        boxes(box(*in_picture))


@pytest.mark.parametrize(
    ("selection", "taken"),
    [(Selection(), [0, 2, 3, 4]), (Selection(["PERSON", " 15"]), [0, 3, 4]), (Selection(min_score=0.5), [0, 2, 4])],
)
def test_classes_and_scores_say_who_is_a_person(selection, taken):
    guesses = [("Person", 0.9), ("dining table", 0.9), ("worker", 0.6), ("15", 0.3), ("", 0.0)]
    found = boxes(*(box(*guess, (x, 1, 1), track=f"t{x}") for x, guess in enumerate(guesses)), selection=selection)
    assert found.points[:, 0].tolist() == taken and len(set(found.ids)) == len(taken)
    assert "dining table" in selection.left_out


def test_people_msgs_and_the_leg_detectors():
    people = [
        make("people_msgs/Person", name=name, position=point(1, len(name)), reliability=1) for name in ("a", "bo")
    ]
    found = detections_from(make("people_msgs/People", header=header(), people=people))
    assert (found.positions.tolist(), len(found.ids)) == ([1 + 1j, 1 + 2j], 2)

    fields = {"header": header(frame="odom"), "object_id": "Person 1", "pos": point(3, 4), "reliability": 0.8}
    people = [make("people_msgs/PositionMeasurement", **fields)]
    found = detections_from(make("people_msgs/PositionMeasurementArray", header=header(frame=""), people=people))
    assert (found.stamp, found.frame, found.positions.tolist()) == (STAMP, "odom", [3 + 4j])

    people = [make("leg_detector_msgs/Person", pose=pose(5, 6), id=12)]
    found = detections_from(make("leg_detector_msgs/PersonArray", header=header(), people=people))
    assert (found.positions.tolist(), found.ids.tolist()) == ([5 + 6j], [12])


@pytest.mark.parametrize("package", ["zed_msgs", "zed_interfaces"])
def test_a_zed_camera_s_people_are_those_that_it_still_tracks(package):
    objects = [
        make(f"{package}/Object", label=label, label_id=x, position=[x, 0, 1], confidence=sure, tracking_state=state)
        for x, (label, sure, state) in enumerate(
            [("Person", 80, 1), ("Vehicle", 80, 1), ("Person", 80, 3), ("Body_3", 60, 2), ("Person", 30, 1)]
        )
    ]
    message = make(f"{package}/ObjectsStamped", header=header(), objects=objects)
    found = SOURCE_OF[message.__msgtype__](Selection(min_score=0.5)).read(message)
    assert found.points[:, 0].tolist() == found.ids.tolist() == [0, 3]
