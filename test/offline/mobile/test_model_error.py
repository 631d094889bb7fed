import numpy as np
import pytest

from deepdecs.mobile.prediction import allowing_for_the_model
from deepdecs_ros.bundle.contents import Prediction
from deepdecs_ros.sim.rates import BlockSums

#: Two blocks, with a contact on 4 % of legs and 20 % extra time.
COUNTED = BlockSums(*np.array([[500, 500], [15, 25], [0, 0], [0, 0], [300, 500], [2000, 2000]], dtype=float))


def allowed(quantity, value, low, high):
    widened, notes = allowing_for_the_model(COUNTED, {quantity: Prediction("", value, low, high, 0.001)})
    assert (widened[quantity].value, widened[quantity].standard_error) == (value, 0.001)
    return (widened[quantity].low, widened[quantity].high), notes


def test_a_tight_interval_still_holds_the_rate_that_was_counted():
    assert allowed("contact", 0.038, 0.037, 0.039) == (pytest.approx((0.037, 0.039 * 40 / 38)), [])
    assert allowed("extra_time", 0.21, 0.205, 0.215) == (pytest.approx((0.205 * 20 / 21, 0.215)), [])


def test_a_model_that_is_right_loses_nothing():
    assert allowed("extra_time", 0.2, 0.1, 0.3) == (pytest.approx((0.1, 0.3)), [])


@pytest.mark.parametrize(("value", "high", "stretched"), [(0.01, 0.02, 0.08), (0.0, 0.001, 0.041), (0.01, 0.5, 1.0)])
def test_a_model_that_is_far_off_gets_a_note(value, high, stretched):
    interval, (note,) = allowed("contact", value, 0.0, high)
    assert interval == pytest.approx((0, stretched))
    assert "show 0.04" in note
