"""What RViz shows on `view`: the people and the arc from the features node, and a caption from the gate."""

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
from deepdecs_ros.control.status import State
from deepdecs_ros.mobile.free_space import Hazard
from deepdecs_ros.mobile.line_tracker import People
from deepdecs_ros.mobile.paths import along_arc
from deepdecs_ros.mobile.scenes import Arcs
from deepdecs_ros.mobile.surroundings import Surroundings
from deepdecs_ros.mobile.tracker import Tracked
from deepdecs_ros.mobile.world import World
from deepdecs_ros.nodes import messages

_BLUE, _WHITE, _GREY = (0.3, 0.6, 1.0), (1.0, 1.0, 1.0), (0.6, 0.6, 0.6)
_GREEN, _AMBER, _RED = (0.2, 0.9, 0.4), (1.0, 0.75, 0.1), (1.0, 0.25, 0.2)
_LINE_METRES, _TEXT_METRES, _CAPTION_HEIGHT = 0.04, 0.25, 1.0
_VIOLET = (0.7, 0.4, 1.0)
_ARC_POINTS, _CELL_METRES = 9, 0.08


def scene(
    stamp: int,
    people: People | Tracked,
    asked: Arcs,
    world: World,
    frame: str,
    around: Surroundings | None = None,
    phantoms: Array | None = None,
) -> MarkerArray:
    """Each tracked person, where they are set to be by the horizon, and the arc that the robot would drive by then."""
    header = messages.header(stamp, frame)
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
            *(_free_space(header, world, around) if around else ()),
            *(
                []
                if phantoms is None
                else [_marker(header, "blind_corner", Marker.SPHERE_LIST, world.agent_radius, _RED, phantoms.tolist())]
            ),
        ]
    )


def _free_space(header: Header, world: World, around: Surroundings) -> list[Marker]:
    """The footprint, the near obstacles by their kind, and dots round the robot where no sensor sees."""
    robot, (views, obstacles), (outline, normals) = around.robot, around.survey, world.shape.outline
    heading = np.exp(1j * robot.heading)
    edge = robot.position + heading * outline
    ring = (edge + heading * normals * _CELL_METRES * np.arange(1, 5)[:, None]).ravel()
    for view in views:
        ring = ring[view.look_up(np.zeros(len(ring), dtype=int), ring)[1] <= 0]
    kinds = {Hazard.STATIC_OBSTACLE: _GREY, Hazard.MOVING_OBJECT: _AMBER, Hazard.PERSON: _BLUE}
    dots = [(hazard, colour, obstacles.positions[obstacles.hazards == hazard]) for hazard, colour in kinds.items()]
    sides = np.column_stack([edge, np.roll(edge, -1)]).ravel().tolist()
    markers = [_marker(header, "footprint", Marker.LINE_LIST, _LINE_METRES / 2, _WHITE, sides)]
    for hazard, colour, places in [*dots, (Hazard.UNKNOWN_SPACE, _VIOLET, ring)]:
        cells = _CELL_METRES * np.unique(np.round(places / _CELL_METRES))
        markers.append(_marker(header, hazard.name.lower(), Marker.SPHERE_LIST, _CELL_METRES, colour, cells.tolist()))
    return markers


def caption(
    state: str, output: Output, decision: Decision | None, policy: Policy, frame: str, warning: str = ""
) -> MarkerArray:
    """Above the robot: whether it may drive and why not, then the predicted class and each verifier's grade."""
    lines = [warning, state] if warning else [state]
    if decision and decision.basis and not output.is_fault:
        grades = [
            verifier.describe(grade)
            for verifier, grade in zip(policy.verifiers, decision.basis.grades.values(), strict=False)
            if 0 <= grade < len(verifier.words)
        ]
        lines.append(", ".join([f"{decision.basis.predicted} predicted", *grades]))
    colour = _RED if output.is_fault else _GREEN if output.state is State.PASSING and not warning else _AMBER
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
