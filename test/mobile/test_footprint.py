import json

import numpy as np
import pytest

from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.footprint import Footprint

RECTANGLE = "[[0.45,0.3],[0.45,-0.3],[-0.45,-0.3],[-0.45,0.3]]"
FORKLIFT = "[[-0.5,-0.4],[1,-0.4],[1,-0.2],[0.3,-0.2],[0.3,0.2],[1,0.2],[1,0.4],[-0.5,0.4],[-0.5,-0.4]]"


@pytest.mark.parametrize("text", [RECTANGLE, FORKLIFT, "[[0.6,0],[-0.2,0.3],[-0.2,-0.3]]"])
def test_distances_are_shapelys(text):
    shapely = pytest.importorskip("shapely")
    footprint, polygon = Footprint.polygon(text), shapely.Polygon(json.loads(text))
    points = np.random.default_rng(0).uniform(-1.2, 1.2, 4000).view(complex).reshape(40, 50)
    distances = shapely.distance(polygon.exterior, shapely.points(points.real, points.imag))
    is_inside = shapely.contains_xy(polygon, points.real, points.imag)
    assert footprint.clearance(points) == pytest.approx(np.where(is_inside, -distances, distances))
    assert np.abs(points - footprint.nearest(points)) == pytest.approx(distances * ~is_inside)


@pytest.mark.parametrize("footprint", [Footprint.polygon(RECTANGLE), Footprint(radius=0.3)])
def test_the_outlines_normals_point_outwards(footprint):
    points, normals = footprint.outline
    assert footprint.clearance(points + 0.05 * normals) == pytest.approx(np.full(len(points), 0.05))


def test_the_radii_of_a_rectangle():
    footprint = Footprint.polygon(RECTANGLE)
    assert (footprint.inscribed_radius, footprint.circumscribed_radius) == pytest.approx((0.3, np.hypot(0.45, 0.3)))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0.45,0.3", "list of"),
        ('[["a",1],[1,2],[3,4]]', "list of"),
        ("[[1,1],[-1,-1]]", "from 3 to 64"),
        ("[]", "from 3 to 64"),
        ("[[450,300],[450,-300],[-450,-300],[-450,300]]", "in metres"),
        ("[[NaN,1],[1,-1],[-1,0]]", "in metres"),
        ("[[1,1],[-1,-1],[1,-1],[-1,1]]", "cross"),
        ("[[1,1],[2,1],[2,2]]", "enclose"),
    ],
)
def test_a_bad_footprint_is_refused_with_its_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        Footprint.polygon(text)
