import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.errors import InputError
from deepdecs_ros.perception import layers as kinds
from deepdecs_ros.perception.lipschitz import layer_bound, margin_bounds
from deepdecs_ros.perception.network import LayerNetwork, MergedNetwork
from deepdecs_ros.perception.verifiers import make_verifier
from deepdecs_ros.sim.paper.encounters import draw_encounters
from support import ROBOT_BUNDLE
from support.networks import authors_network_and_inputs, dense, flipped_by_attack, random_network


def certified(kind, network, inputs, radius, **options):
    return make_verifier(kind, network, [radius], options).grade(inputs, network(inputs)) == 1


@given(st.integers(0, 10**6), st.sampled_from([0.03, 0.3]))
def test_no_attack_flips_a_certified_input_of_a_random_network(seed, radius):
    network, inputs = random_network(seed), np.random.default_rng(seed).normal(size=(300, 3))
    flipped = flipped_by_attack(network, inputs, radius, steps=12)
    assert not flipped[certified("gloro", network, inputs, radius) | certified("local", network, inputs, radius)].any()


@pytest.mark.parametrize(("kind", "options"), [("gloro", {}), ("local", {}), ("local", {"quick": True})])
@pytest.mark.parametrize("seed", range(3))
def test_merged_outputs_are_certified_by_class(seed, kind, options):
    random = np.random.default_rng(seed)
    inner = LayerNetwork([3], [dense(random, 3, 8), kinds.Activation("relu", "relu"), dense(random, 8, 7)])
    merged, inputs = MergedNetwork(inner, [0, 1, 2, 0, 1, -1, 0]), 2 * random.normal(size=(400, 3))
    passed, flipped = certified(kind, merged, inputs, 0.1, **options), flipped_by_attack(merged, inputs, 0.1)
    assert flipped.any()
    assert not flipped[passed].any()
    assert flipped_by_attack(inner, inputs, 0.1)[passed].any(), "another output of the same class may win"


def test_on_a_trained_network_the_attack_spares_the_sound_and_catches_a_bound_that_is_too_small():
    network = Bundle.load(ROBOT_BUNDLE).perceiver().network
    inputs = draw_encounters(np.random.default_rng(0), 3000).astype(float)
    flipped = flipped_by_attack(network, inputs, 0.02)
    for kind in ("gloro", "local"):
        passed = certified(kind, network, inputs, 0.02)
        assert passed.mean() > 0.6
        assert not flipped[passed].any()
    too_small = margin_bounds(network)[0, 1] / 10
    assert flipped[certified("gloro", network, inputs, 0.02, unproven_bound=too_small)].any()


def test_the_authors_network(shared):
    network, inputs = authors_network_and_inputs(shared)
    local, proven = (certified(kind, network, inputs, 0.05) for kind in ("local", "gloro"))
    assert 0.85 <= local.mean() <= 0.892
    assert 0.329 <= round(proven.mean(), 3) < 0.589
    assert not flipped_by_attack(network, inputs[:5000], 0.05)[(local | proven)[:5000]].any()


def test_overlapping_pool_windows_count():
    pool, spike = kinds.MaxPool("pool", [4], [1], [[0, 0]]), np.eye(9)[4].reshape(1, 9, 1)
    assert layer_bound(pool, (9, 1)) == np.linalg.norm(pool(spike)) == 2


def test_a_last_relu_counts():
    """The logits rise together, so their difference is flat until the ReLU clips one of them."""
    layers = [kinds.Dense("dense", np.array([[5.0, 5.0]]), np.array([0.0, 1.0])), kinds.Activation("relu", "relu")]
    network, inputs = LayerNetwork([1], layers), np.array([[0.01]])
    assert network(inputs - 0.3).argmax() != network(inputs).argmax()
    assert not any(certified(kind, network, inputs, 0.3)[0] for kind in ("gloro", "local"))


@given(st.integers(0, 10**6))
def test_bounds_of_linear_layers_are_at_least_their_exact_norms(seed):
    random, shape = np.random.default_rng(seed), (5, 6, 2)
    window, strides = random.integers(1, 4, 2).tolist(), random.integers(1, 3, 2).tolist()
    padding = kinds.same_padding(shape[:-1], window, strides) if seed % 2 else [[0, 0], [0, 0]]
    convolution = kinds.Convolution("conv", random.normal(size=(*window, 2, 3)), np.zeros(3), strides, padding)
    for layer in (convolution, kinds.AveragePool("mean", window, strides, padding)):
        matrix = layer(np.eye(60).reshape(60, *shape)).reshape(60, -1)
        assert layer_bound(layer, shape) >= np.linalg.norm(matrix, 2) * (1 - 1e-12)


@pytest.mark.parametrize("function", kinds.ACTIVATIONS)
def test_bounds_of_activations_hold(function):
    layer, x = kinds.Activation("a", function, 1.5), np.linspace(-8, 8, 100_001)
    assert np.abs(np.diff(layer(x)) / np.diff(x)).max() <= layer_bound(layer, (1,)) + 1e-9


def test_a_layer_with_no_local_bound_is_refused_by_name():
    random = np.random.default_rng(0)
    network = LayerNetwork([2], [dense(random, 2, 4), kinds.Activation("squash", "tanh"), dense(random, 4, 2)])
    with pytest.raises(InputError, match="'squash'"):
        make_verifier("local", network, [0.1], {})
