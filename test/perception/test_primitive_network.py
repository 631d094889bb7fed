import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.perceiver import PrimitivePerceiver
from deepdecs_ros.mobile.primitives import DELAYS, FIRST_ACTIONS, GO, HIGH, LOW, SLOW, STOP
from deepdecs_ros.perception.layers import Activation, Dense
from deepdecs_ros.perception.network import LayerNetwork
from deepdecs_ros.perception.perceiver import Perceiver, VerifierSettings
from deepdecs_ros.perception.primitive_network import SURE_MARGIN, Format3Network, PrimitiveNetwork

#: A row's one feature is the logarithm of its odds of harm.
ODDS = LayerNetwork([1], [Dense("odds", np.array([[0.0, 1.0]]), np.zeros(2))])
PRICE = 0.04


def perceiver_of(rows=ODDS, kind=PrimitiveNetwork, price=PRICE):
    network = kind(rows, np.linspace(0, 1, rows.outputs), FIRST_ACTIONS.tolist(), (price * DELAYS).tolist())
    return PrimitivePerceiver(network, [GO, SLOW, STOP])


def observation(level, *people):
    """Each person has a risk for each primitive."""
    rows = [[np.log(risk / (1 - risk)), number] for risks in people for number, risk in enumerate(risks)]
    return np.array([[[level, -1], *rows]])


def test_the_risks_of_several_people_combine_and_format_3_keeps_the_greatest():
    two = observation(LOW, [0.5] * 8, [0.2] * 8)
    assert perceiver_of().infer(two)[0] == pytest.approx(np.full((1, 8), 0.6))
    assert perceiver_of(kind=Format3Network).infer(two)[0] == pytest.approx(np.full((1, 8), 0.5))


@given(st.integers(0, 10**6), st.sampled_from([LOW, HIGH]))
def test_the_margin_is_the_log_of_the_price_at_which_the_action_changes(seed, level):
    risks = 10 ** np.random.default_rng(seed).uniform(-4, -0.1, 8)
    _, (logits,) = perceiver_of().infer(observation(level, risks))
    assert logits.argmax() == FIRST_ACTIONS[(risks + PRICE * DELAYS).argmin()]

    def yields(price):
        return FIRST_ACTIONS[(risks + price * DELAYS).argmin()] >= (SLOW if level == HIGH else STOP)

    margin, side = -np.sort(logits)[-2], 1 if yields(PRICE) else -1
    assert yields(PRICE * np.exp(side * 0.999 * margin)) == yields(PRICE)
    assert margin == SURE_MARGIN or yields(PRICE * np.exp(side * 1.001 * margin)) != yields(PRICE)


def test_an_empty_hall_is_the_surest_go_and_the_observation_carries_the_speed():
    for level in (LOW, HIGH):
        assert perceiver_of().infer(observation(level))[1].tolist() == [[0, -SURE_MARGIN, -SURE_MARGIN]]
        assert perceiver_of().state_of(observation(level)[0]) == {"speed": level}


@pytest.mark.parametrize("kind", [PrimitiveNetwork, Format3Network])
def test_it_is_the_same_after_being_stored(kind):
    perceiver, rows = perceiver_of(kind=kind), observation(HIGH, [0.05] * 3 + [0.01] * 5)
    stored = PrimitivePerceiver.of(Perceiver.unpack(*perceiver.pack()))
    assert stored.infer(rows)[1] == pytest.approx(perceiver.infer(rows)[1])


@pytest.mark.parametrize(
    ("row", "cause"), [([0, 8], "no motion"), ([0, 0.5], "no motion"), ([np.nan, -1], "NaN"), ([0], "shape")]
)
def test_a_spoilt_observation_is_refused(row, cause):
    with pytest.raises(InputError, match=cause):
        perceiver_of().infer(np.array([[row]], dtype=float))


@given(st.integers(0, 10**6))
def test_no_shift_within_the_certified_radius_changes_the_class(seed):
    random, gains = np.random.default_rng(seed), np.array([3.0, 0.5, 0.0])
    first, last = (Dense("", random.normal(size=shape), random.normal(size=shape[1])) for shape in ((3, 2), (2, 3)))
    bare = perceiver_of(LayerNetwork([3], [first, Activation("", "relu"), last]), price=0.5)
    learnt = {"gloro": {"log_risk_bound": np.array([bare.network.log_risk_bound(gains)])}}
    perceiver = PrimitivePerceiver(
        bare.network, [GO, SLOW, STOP], settings=[VerifierSettings("gloro", "position_gloro", [0.01])], learnt=learnt
    )
    rows = np.column_stack([random.normal(size=(16, 3)), np.arange(16) % 8])
    (radius,) = perceiver.verifiers["gloro"].score(*perceiver.infer(rows[None]))
    corners = random.choice([-1, 1], (300, 16, 4)) * [*gains, 0] * np.clip(radius, 0, 10)
    assert len(set(perceiver.perceive(np.vstack([rows[None], rows + corners]))[0])) == 1


def test_the_certificate_is_tight_for_one_risky_primitive():
    network = perceiver_of().network
    risks = np.array([[0.001] * 3 + [0.0] * 5])
    # Going on costs 0.001, and the cheapest way to slow down 0.04 × 0.45 = 0.018.
    assert network.log_risk_margins(risks) == pytest.approx([np.log(18)])
    assert network.log_risk_bound(np.array([2.0])) == pytest.approx(2, rel=1e-3)
