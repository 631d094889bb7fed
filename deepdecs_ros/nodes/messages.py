"""Every conversion between the project's records and standard ROS messages. docs/nodes.md lists the fields."""

import array
import functools
import json
import math
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from builtin_interfaces.msg import Time
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from geometry_msgs.msg import PointStamped, Twist
from nav_msgs.msg import Odometry
from sensor_msgs.msg import CompressedImage, Image, JointState
from std_msgs.msg import ColorRGBA, Header
from visualization_msgs.msg import Marker, MarkerArray

from deepdecs_ros.arrays import Array
from deepdecs_ros.control.records import FAULT_MARK, PERCEPTION, Basis, Cause, Decision, Report
from deepdecs_ros.control.status import GateStatus, Place, State
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.commanded_arc import Command, Look
from deepdecs_ros.mobile.free_space import Hazard
from deepdecs_ros.mobile.odometry import Motion
from deepdecs_ros.mobile.surroundings import Surroundings
from deepdecs_ros.perception.images import CameraFrame, compressed_frame, raw_frame
from deepdecs_ros.stamps import SECOND, stamp_in

OK, WARN, ERROR = DiagnosticStatus.OK, DiagnosticStatus.WARN, DiagnosticStatus.ERROR
#: How an Image's encoding names each element, and how it is stored.
_WHOLE_ELEMENTS = {np.uint8: ("8U", "u1"), np.uint16: ("16U", "<u2")}
_FLOAT_ELEMENT = ("32F", "<f4")
_BUNDLE_MARK = "@bundle_"
_CAUSES = {cause.value: cause for cause in Cause}
_PLAIN_STATUS_FIELDS = ("seconds", "speed", "decided", "commands", "shadow")


def time_message(stamp: int) -> Time:
    seconds, nanoseconds = divmod(stamp, SECOND)
    return Time(sec=seconds, nanosec=nanoseconds)


def header(stamp: int, frame: str = "") -> Header:
    return Header(stamp=time_message(stamp), frame_id=frame)


def stamped(message: Any, stamp: int, frame: str = "") -> Any:
    """Fills in the header of a new message. Passing one to the constructor would make it twice."""
    own = message.header
    own.frame_id, (own.stamp.sec, own.stamp.nanosec) = frame, divmod(stamp, SECOND)
    return message


def stamp_of(message: Any) -> int:
    """In nanoseconds, as all stamps here are."""
    return stamp_in(message.header)


def observation_message(values: Array, stamp: int, encounter: str = "", bundle: str = "") -> Image:
    """A row of features, or a picture with its channels last. An empty row means that there is nothing to classify.

    `bundle` is the id of the one that the features were computed for.
    """
    frame = encounter + _BUNDLE_MARK + bundle if bundle else encounter
    pixels = np.atleast_3d(values)
    element, stored = _WHOLE_ELEMENTS.get(pixels.dtype.type, _FLOAT_ELEMENT)
    content = pixels.astype(stored).tobytes()
    height, width, channels = pixels.shape
    message = stamped(Image(height=height, width=width, step=len(content) // height), stamp, frame)
    message.encoding, message.data = f"{element}C{channels}", array.array("B", content)
    return message


def encounter_of(observation: Image | CompressedImage) -> tuple[str, str]:
    """The encounter, and the id of the bundle that the observation was made for, if it names one."""
    encounter, _, bundle = observation.header.frame_id.partition(_BUNDLE_MARK)
    return encounter, bundle


def surroundings_message(surroundings: Surroundings, frame: str) -> Image:
    content = surroundings.pack().astype("<f8").tobytes()
    message = stamped(Image(height=1, width=len(content) // 8), surroundings.robot.stamp, frame)
    message.encoding, message.step, message.data = "64FC1", len(content), array.array("B", content)
    return message


def surroundings_from(message: Image) -> Surroundings:
    return Surroundings.unpack(stamp_of(message), np.frombuffer(message.data, "<f8", len(message.data) // 8))


def frame_from(message: Image | CompressedImage) -> CameraFrame:
    """The pixels of a camera's frame, with their encoding."""
    if isinstance(message, CompressedImage):
        return compressed_frame(message.format, message.data)
    layout = (message.height, message.width, message.step, bool(message.is_bigendian))
    return raw_frame(message.encoding, *layout, message.data)


def observation_from(message: Image) -> Array:
    """(height, width, channels)."""
    return frame_from(message).opaque


def digest_of(message: Image | CompressedImage) -> int:
    """Tells apart two observations that share a stamp."""
    return zlib.crc32(message.data)


def _pair(key: str, value: object) -> KeyValue:
    return KeyValue(key=key, value=_encode(value))


# Most values are the same from one message to the next.
_PLAIN = (type(None), bool, int, float, str)
_encode = json.JSONEncoder(ensure_ascii=False).encode
_plain_pair = functools.lru_cache(256, typed=True)(_pair)
_decode = functools.lru_cache(256)(json.loads)


def _values_of(status: DiagnosticStatus) -> dict[str, Any]:
    """Equal values are shared, so nobody may change one."""
    return {pair.key: _decode(pair.value) for pair in status.values}


def status_message(
    name: str, bundle: str, stamp: int, level: bytes, text: str, values: Mapping[str, object], frame: str = ""
) -> DiagnosticArray:
    """One named status, with each value as JSON."""
    pairs = [(_plain_pair if type(value) in _PLAIN else _pair)(key, value) for key, value in values.items()]
    status = DiagnosticStatus(level=level, name=name, message=text, hardware_id=bundle, values=pairs)
    return stamped(DiagnosticArray(status=[status]), stamp, frame)


def report_message(report: Report) -> DiagnosticArray:
    """A `prediction` or a `verdict`, or a monitor's heartbeat."""
    values: dict[str, object] = {key: getattr(report, key) for key in ("digest", "predicted", "grade", "logits")}
    given = {key: value for key, value in values.items() if key == "predicted" or value not in (None, ())}
    given |= {"state": report.state} if report.state else {}
    level = ERROR if report.fault else OK
    return status_message(report.source, report.bundle, report.stamp, level, report.fault, given, report.encounter)


def report_from(message: DiagnosticArray) -> Report:
    """Raises InputError if the message is no report."""
    try:
        (status,) = message.status
        values = _values_of(status)
        fault = "" if status.level == OK else status.message or "an unnamed fault"
        numbers = (values.get("digest", 0), None if fault else values["predicted"], values.get("grade"))
        if not all(number is None or type(number) is int for number in numbers):
            raise ValueError("digest, predicted and grade are whole numbers")
        logits = tuple(map(float, values.get("logits", ())))
        state = {name: float(value) for name, value in dict(values.get("state", {})).items()}
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"wrong shape: a malformed report ({error})") from None
    encounter = message.header.frame_id
    source = (status.name, status.hardware_id, stamp_of(message))
    return Report(*source, fault, encounter, *numbers, logits, unobserved_in(encounter), state)


def report_or_fault_from(message: DiagnosticArray, bundle: str) -> Report:
    """A message that is no report reads as a fault of perception, on the reader's own bundle."""
    try:
        return report_from(message)
    except InputError as error:
        return Report(PERCEPTION, bundle, stamp_of(message), str(error))


def unobserved_in(encounter: str) -> str:
    """Why there is no observation, if its frame_id says that there is none."""
    before, mark, reason = encounter.partition(FAULT_MARK)
    return (reason or "an unnamed fault") if mark and not before else ""


def decision_message(decision: Decision) -> DiagnosticArray:
    values = {"safe": decision.safe, "control": decision.control, "basis": decision.basis and vars(decision.basis)}
    if decision.cause:
        values["cause"] = decision.cause.value
    level = ERROR if decision.fault else OK
    return status_message(
        decision.action, decision.bundle, decision.stamp, level, decision.fault, values, decision.encounter
    )


def decision_from(message: DiagnosticArray) -> Decision:
    """A message that is no decision reads as the safe one."""
    try:
        (status,) = message.status
        values = _values_of(status)
        basis = Basis(**values["basis"]) if values["basis"] else None
        if basis and not all(type(number) is int for number in (basis.stamp, *dict(basis.grades).values())):
            raise ValueError("the stamp and the grades are whole numbers")
        safe = values["safe"] is not False or status.level != OK
        stamp, control, encounter = stamp_of(message), values["control"], message.header.frame_id
        cause = _CAUSES.get(values.get("cause", ""), Cause.OTHER) if status.message else None
        action = (status.name, safe, control)
        return Decision(
            status.hardware_id, stamp, *action, status.message, basis, encounter, cause, Look.named(encounter)
        )
    except (ValueError, KeyError, TypeError) as error:
        return Decision("", stamp_of(message), "", True, fault=f"a malformed decision ({error})", cause=Cause.MALFORMED)


def gate_status_message(status: GateStatus, bundle: str) -> DiagnosticArray:
    place = status.in_the_way
    values = {
        **{key: getattr(status, key) for key in _PLAIN_STATUS_FIELDS},
        "cause": status.cause and status.cause.value,
        "hazard": status.hazard.name.lower() if status.hazard else None,
        "in_the_way": place and place._asdict(),
    }
    level = ERROR if status.cause else WARN if status.needs_attention else OK
    return status_message(status.state.value, bundle, status.stamp, level, status.reason, values)


def status_from(message: DiagnosticArray) -> GateStatus:
    """Reads `gate_status`."""
    (status,) = message.status
    values = _values_of(status)
    return GateStatus(
        state=State(status.name),
        reason=status.message,
        stamp=stamp_of(message),
        cause=_CAUSES.get(values["cause"]),
        in_the_way=values["in_the_way"] and Place(**values["in_the_way"]),
        needs_attention=status.level != OK,
        hazard=Hazard[(values["hazard"] or "none").upper()],
        **{key: values[key] for key in _PLAIN_STATUS_FIELDS},
    )


def place_from(message: PointStamped) -> Place | None:
    point = message.point
    return Place(point.x, point.y, message.header.frame_id) if math.isfinite(point.x + point.y) else None


def state_from(message: JointState) -> dict[str, float]:
    return dict(zip(message.name, message.position, strict=False))


def odometry_message(motion: Motion, frame: str, child_frame: str) -> Odometry:
    message = stamped(Odometry(child_frame_id=child_frame), motion.stamp, frame)
    pose, twist = message.pose.pose, message.twist.twist
    pose.position.x, pose.position.y = motion.position.real, motion.position.imag
    pose.orientation.z, pose.orientation.w = math.sin(motion.heading / 2), math.cos(motion.heading / 2)
    twist.linear.x, twist.linear.y = motion.velocity.real, motion.velocity.imag
    twist.angular.z = float(motion.turn_rate)
    return message


def twist_message(command: Command) -> Twist:
    """The three components out of the plane are zero."""
    twist, velocity = Twist(), command.velocity
    twist.linear.x, twist.linear.y, twist.angular.z = velocity.real, velocity.imag, float(command.turn_rate)
    return twist


def markers_message(
    scene: Mapping[str, tuple[complex, float, tuple[float, float, float]]], stamp: int, frame: str
) -> MarkerArray:
    """A flat cylinder for each name: (centre, radius, RGB from 0 to 1)."""
    markers = []
    for name, (centre, radius, (red, green, blue)) in scene.items():
        marker = Marker(header=header(stamp, frame), ns=name, type=Marker.CYLINDER)
        marker.pose.position.x, marker.pose.position.y = centre.real, centre.imag
        marker.scale.x, marker.scale.y, marker.scale.z = 2 * radius, 2 * radius, 0.3
        marker.color = ColorRGBA(r=red, g=green, b=blue, a=1.0)
        markers.append(marker)
    return MarkerArray(markers=markers)
