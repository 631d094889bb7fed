import itertools
import json

import moocore
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from deepdecs import Front
from deepdecs.synthesis.results import pareto
from deepdecs.synthesis.results.pareto import thinned_rows
from deepdecs_ros.atomic import to_json

POINTS = arrays(float, st.tuples(st.integers(1, 12), st.shared(st.integers(1, 4))), elements=st.integers(0, 4))


@given(POINTS)
def test_a_point_improves_a_front_just_if_it_is_below_a_corner(costs):
    grid = np.array(list(itertools.product(range(-1, 6), repeat=costs.shape[1])))
    covered = (costs[:, None] <= grid).all(axis=2).any(axis=0)
    assert ((grid < pareto.corners(costs)[:, None]).all(axis=2).any(axis=0) == ~covered).all()


@given(POINTS.filter(lambda points: points.shape[1] > 1), POINTS)
def test_the_gap_is_moocores_epsilon_indicator(costs, bound):
    units = pareto.spans(costs, bound)
    assert pareto.gap(costs, bound) == pytest.approx(max(0, moocore.epsilon_additive(costs / units, ref=bound / units)))


def front_of(values, maximise):
    names = list("ab")[: len(maximise)]
    return Front(names, maximise, np.array(values), [{"x": 0}] * len(values), "approximate", 1, 1, [])


def test_a_gap_is_rounded_up_when_it_is_printed():
    front = front_of([[0.5]], [True]).with_bound(np.array([[-0.51501]]))
    assert front.bound.tolist() == [[0.51501]]
    assert "approximate, proven within 3.1 % of the best, from" in front.describe()


def test_fewer_points_leave_a_wider_gap_which_survives_its_file():
    front = front_of([[0.0, 2.0], [1.0, 1.0], [2.0, 0.0]], [False, False])
    front = front.with_bound(np.array([[0, 2], [0.9, 0.9], [2, 0], [0, np.inf]]))
    assert front.gap == pytest.approx(0.05)
    stored = Front.unpack(json.loads(to_json(front.only([0, 2]).pack())))
    assert (stored.gap, stored.bound.tolist()) == (pytest.approx(0.55), front.bound.tolist())


def test_thinning_drops_the_points_that_add_the_least_hypervolume():
    first = np.sort(np.random.default_rng(0).random(30))
    costs, kept = np.column_stack([first, (1 - first) ** 2]), list(range(30))
    while len(kept) > 8:
        del kept[1 + moocore.hv_contributions(costs[kept], ref=[9, 9])[1:-1].argmin()]
    assert thinned_rows(costs, 8).tolist() == kept
