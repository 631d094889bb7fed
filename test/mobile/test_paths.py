import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from deepdecs_ros.mobile.paths import Paths


def test_a_right_angle_is_rounded_at_a_radius_of_one_metre():
    path = Paths.through([[0, 4, 4 + 4j]])
    assert path.lengths[0] == pytest.approx(6 + math.pi / 2)
    place, direction, curvature = (field[0] for field in path.at(np.array([3 + math.pi / 4])))
    assert place == pytest.approx(3 + 1j + (1 - 1j) / math.sqrt(2))
    assert (direction, curvature) == (pytest.approx((1 + 1j) / math.sqrt(2)), pytest.approx(1))


@given(st.integers(0, 10**6), st.integers(2, 6))
def test_a_course_runs_from_its_first_point_to_its_last_without_a_jump(seed, count):
    points = np.random.default_rng(seed).uniform(-5, 5, 2 * count).view(complex).tolist()
    paths = Paths.through([[0, 1], points])
    path = paths.points(1, spacing=0.01)
    assert path[[0, -1]] == pytest.approx([points[0], points[-1]])
    assert np.abs(np.diff(path)).max() <= 0.01 + 1e-9
    assert np.abs(np.diff(path)).sum() == pytest.approx(paths.lengths[1], rel=1e-2)
