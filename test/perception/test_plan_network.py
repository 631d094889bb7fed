import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.perceiver import PlanPerceiver
from deepdecs_ros.perception.layers import Activation, Dense
from deepdecs_ros.perception.network import LayerNetwork
from deepdecs_ros.perception.perceiver import Perceiver
from deepdecs_ros.perception.plan_network import PlanNetwork

#: A row's one feature is the logarithm of its odds of harm.
ODDS = LayerNetwork([1], [Dense("odds", np.array([[0.0, 1.0]]), np.zeros(2))])


def perceiver_of(rows):
    return PlanPerceiver(PlanNetwork(rows, np.linspace(0, 1, rows.outputs), [0, 0, 1], [0.01, 0.2, 0.5]), [0, 1])


def test_a_class_costs_what_its_cheapest_plan_does():
    rows = np.array([[0, -1], [0, 0], [0, 0], [np.log(1 / 9), 1]])
    _, logits = perceiver_of(ODDS).infer(rows[None])
    assert -logits[0] == pytest.approx([0, 0.5 - (0.2 + 0.1)])


def test_it_is_the_same_after_being_stored():
    perceiver, rows = perceiver_of(ODDS), np.array([[[0.3, 0], [-1, 2]]])
    assert PlanPerceiver.of(Perceiver.unpack(*perceiver.pack())).infer(rows)[1] == pytest.approx(
        perceiver.infer(rows)[1]
    )


@pytest.mark.parametrize(
    ("row", "cause"), [([0, 3], "no plan"), ([0, 0.5], "no plan"), ([np.nan, -1], "NaN"), ([0], "shape")]
)
def test_a_spoilt_observation_is_refused(row, cause):
    with pytest.raises(InputError, match=cause):
        perceiver_of(ODDS).infer(np.array([[row]], dtype=float))


@given(st.integers(0, 10**6))
def test_moving_every_row_moves_the_margin_by_at_most_its_bound(seed):
    random = np.random.default_rng(seed)
    first, last = (Dense("", random.normal(size=shape), random.normal(size=shape[1])) for shape in ((3, 5), (5, 3)))
    network = LayerNetwork([3], [first, Activation("", "relu"), last])
    rows = np.column_stack([random.normal(size=(6, 3)), random.integers(0, 3, 6)])
    shifts = random.normal(size=(200, 6, 4)) * [1, 1, 1, 0]
    _, logits = perceiver_of(network).infer(
        np.vstack([rows[None], rows + 0.1 * shifts / np.linalg.norm(shifts, axis=2)[..., None]])
    )
    margins = logits[:, 0] - logits[:, 1]
    assert np.abs(margins - margins[0]).max() <= perceiver_of(network).network.margin_bound() * 0.1
