"""What RViz shows on `view`: the people and the way from the features node, and a caption from the gate."""

from itertools import pairwise

import numpy as np
from builtin_interfaces.msg import Duration
from geometry_msgs.msg import Point
from std_msgs.msg import ColorRGBA, Header
from visualization_msgs.msg import Marker, MarkerArray

from deepdecs_ros.arrays import Array
from deepdecs_ros.control.gate import Output
from deepdecs_ros.control.policy import Policy
from deepdecs_ros.control.records import Decision
from deepdecs_ros.mobile.courses import along_arc
from deepdecs_ros.mobile.scenes import Ways
from deepdecs_ros.mobile.tracker import Tracked
from deepdecs_ros.mobile.tracking import People
from deepdecs_ros.mobile.world import World
from deepdecs_ros.nodes import messages

_BLUE, _WHITE, _GREY = (0.3, 0.6, 1.0), (1.0, 1.0, 1.0), (0.6, 0.6, 0.6)
_GREEN, _AMBER, _RED = (0.2, 0.9, 0.4), (1.0, 0.75, 0.1), (1.0, 0.25, 0.2)
_LINE_METRES, _TEXT_METRES, _CAPTION_HEIGHT = 0.04, 0.25, 1.0
_ARC_POINTS, _FURNITURE_METRES = 9, 0.08


def scene(
    stamp: int, people: People | Tracked, asked: Ways, world: World, frame: str, furniture: Array | None = None
) -> MarkerArray:
    """Each tracked person, where they are set to be by the horizon, and the way that the robot would drive by then.

    With a lidar, also the points that were taken for `furniture`, and where those block the way.
    """
    header, of_lidar = messages.header(stamp, frame), []
    if world.sensor.scan and furniture is not None:
        cells = _FURNITURE_METRES * np.unique(np.round(furniture / _FURNITURE_METRES))
        blocked, people = people.positions[people.ids < 0], people.only(people.ids >= 0)
        of_lidar = [
            _marker(header, "furniture", Marker.SPHERE_LIST, _FURNITURE_METRES, _GREY, cells.tolist()),
            _marker(header, "blocked", Marker.SPHERE_LIST, 2 * world.agent_radius, _AMBER, blocked.tolist()),
        ]
    ends = people.positions + people.velocities * world.horizon
    paths = [end for pair in zip(people.positions.tolist(), ends.tolist(), strict=True) for end in pair]
    metres = np.linspace(0, asked.speeds[0] * world.horizon, _ARC_POINTS if asked.curvatures[0] else 2)
    arc = asked.origins[0] + asked.directions[0] * along_arc(metres, asked.curvatures[0])[0]
    way = [end for pair in pairwise(arc.tolist()) for end in pair]
    return MarkerArray(
        markers=[
            _marker(header, "people", Marker.SPHERE_LIST, 2 * world.agent_radius, _BLUE, people.positions.tolist()),
            _marker(header, "paths", Marker.LINE_LIST, _LINE_METRES, _BLUE, paths),
            _marker(header, "way", Marker.LINE_LIST, _LINE_METRES, _WHITE, way),
            *of_lidar,
        ]
    )


def caption(state: str, output: Output, decision: Decision | None, policy: Policy, frame: str) -> MarkerArray:
    """Above the robot: whether it may drive and why not, then the predicted class and each verifier's grade."""
    lines = [state]
    if decision and decision.basis and not output.is_fault:
        grades = [
            verifier.describe(grade)
            for verifier, grade in zip(policy.verifiers, decision.basis.grades.values(), strict=False)
            if 0 <= grade < len(verifier.words)
        ]
        lines.append(", ".join([f"{decision.basis.predicted} predicted", *grades]))
    colour = _RED if output.is_fault else _AMBER if output.reason else _GREEN
    # With no stamp, RViz places it by the newest transform.
    marker = _marker(Header(frame_id=frame), "caption", Marker.TEXT_VIEW_FACING, _TEXT_METRES, colour, [])
    marker.text, marker.frame_locked, marker.pose.position.z = "\n".join(lines), True, _CAPTION_HEIGHT
    return MarkerArray(markers=[marker])


def _marker(
    header: Header, name: str, shape: int, size: float, colour: tuple[float, float, float], places: list[complex]
) -> Marker:
    """It lasts a second, so that a dead node leaves nothing that looks current."""
    red, green, blue = colour
    marker = Marker(header=header, ns=name, type=shape, lifetime=Duration(sec=1))
    marker.color = ColorRGBA(r=red, g=green, b=blue, a=1.0)
    marker.points = [Point(x=place.real, y=place.imag) for place in places]
    # RViz warns of a scale that the shape does not use, and of a list with no points.
    for axis in {Marker.SPHERE_LIST: "xyz", Marker.LINE_LIST: "x", Marker.TEXT_VIEW_FACING: "z"}[shape]:
        setattr(marker.scale, axis, float(size))
    if shape != Marker.TEXT_VIEW_FACING and not places:
        marker.action = Marker.DELETE
    return marker
