import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.errors import InputError
from deepdecs_ros.perception import layers as kinds
from deepdecs_ros.perception.layers import pull_back
from deepdecs_ros.perception.lipschitz import balanced, format_1_margin_bounds, layer_bound, margin_bounds, value_bounds
from deepdecs_ros.perception.local_bounds import GradientBounds
from deepdecs_ros.perception.network import LayerNetwork, MergedNetwork
from deepdecs_ros.perception.verifiers import make_verifier
from deepdecs_ros.sim.paper.encounters import draw_encounters
from support import ROBOT_BUNDLE
from support.networks import (
    authors_network_and_inputs,
    convolution,
    dense,
    flipped_by_attack,
    random_network,
    residual_network,
)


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


SEEDS = st.integers(0, 10**6)

FIRST_OF_TWO = np.zeros(1, int), np.array([[False, True]])  # the winning output, and its rivals


def random_linear_layers(seed):
    """Layers with random windows, strides and lopsided padding, and the shape of their input."""
    random = np.random.default_rng(seed)
    rank, groups = (int(random.integers(1, 3)) for _ in range(2))
    shape = (*random.integers(4, 8, rank).tolist(), 2 * groups)
    window, strides = random.integers(1, 5, rank).tolist(), random.integers(1, 4, rank).tolist()
    padding = [random.integers(0, size, 2).tolist() for size in window]
    kernel = random.normal(size=(*window, 2, 3 * groups))
    return shape, [
        kinds.Convolution("conv", kernel, np.ones(3 * groups), strides, padding, groups),
        kinds.AveragePool("mean", window, strides, padding),
        kinds.Affine("norm", random.normal(size=shape[-1]), np.ones(1)),
        *(kinds.Pad("pad", [*padding, [0, 1]], mode) for mode in ("constant", "edge", "reflect", "wrap")),
    ]


def matrix_of(layer, shape):
    """(inputs, outputs)."""
    width = math.prod(shape)
    return (layer(np.eye(width).reshape(width, *shape)) - layer(np.zeros((1, *shape)))).reshape(width, -1)


@settings(max_examples=100)
@given(SEEDS)
def test_a_linear_layer_has_a_bound_above_its_exact_norm_and_an_exact_transpose(seed):
    shape, layers = random_linear_layers(seed)
    for layer in layers:
        matrix = matrix_of(layer, shape)
        assert layer_bound(layer, shape) >= np.linalg.norm(matrix, 2) * (1 - 1e-12)
        outputs = np.eye(matrix.shape[1]).reshape(-1, *layer(np.zeros((1, *shape))).shape[1:])
        np.testing.assert_allclose(pull_back(layer, outputs, shape).reshape(len(outputs), -1), matrix.T, atol=1e-12)


def test_a_strided_convolution_is_bounded_closely_where_format_1_was_not():
    random, shape = np.random.default_rng(0), (16, 16, 2)
    layer = kinds.Convolution("blur", random.random((3, 3, 2, 4)), np.zeros(4), [2, 2], [[1, 1], [1, 1]])
    assert layer_bound(layer, shape) < 1.05 * np.linalg.norm(matrix_of(layer, shape), 2)
    rest = [kinds.Activation("relu", "relu"), kinds.Reshape("flat", [-1]), dense(random, 256, 2)]
    network = LayerNetwork(shape, [layer, *rest])
    assert margin_bounds(network)[0, 1] < 0.6 * format_1_margin_bounds(network)[0, 1]


def test_the_branches_of_a_residual_connection_add():
    double = kinds.Dense("double", 2 * np.eye(2), np.zeros(2))
    network = LayerNetwork([2], [double, kinds.Activation("relu", "relu"), kinds.Add("add")], [[0], [1], [0, 2]])
    assert network(np.array([[1.0, -1.0]])).tolist() == [[3, -1]]
    assert margin_bounds(network)[0, 1] == pytest.approx(3 * math.sqrt(2))


def test_a_scale_between_large_layers_moves_into_the_weights():
    """Where a normalisation stretches a channel that the weights all but ignore, a product of norms is far too high."""
    random, shape = np.random.default_rng(0), (40, 40, 2)
    wide = convolution(random, 2, 2)
    layers = [kinds.Affine("norm", np.array([100.0, 1.0]), np.zeros(2)), wide, kinds.Activation("relu", "relu")]
    plain = layer_bound(wide, shape)
    wide.kernel[:, :, 0] /= 100
    network = LayerNetwork(shape, [*layers, kinds.Reshape("flat", [-1]), dense(random, 3200, 2)])
    assert value_bounds(network, 3)[3] == pytest.approx(plain)


@given(SEEDS, st.booleans(), st.sampled_from(["relu", "leaky_relu", "tanh", "capped_relu"]))
def test_balancing_the_channels_keeps_the_function(seed, channels_first, function):
    random, activation = np.random.default_rng(seed), kinds.Activation("a", function, 0.3)
    layers = [convolution(random, 1, 3), activation, kinds.MaxPool("pool", [2, 2], [2, 2], [[0, 0], [0, 0]])]
    layers += [convolution(random, 3, 2), activation, *[kinds.Transpose("t", [0, 3, 1, 2])] * channels_first]
    chain = LayerNetwork([4, 4, 1], [*layers, kinds.Reshape("flat", [-1]), dense(random, 8, 2)])
    inputs = random.normal(size=(5, 4, 4, 1))
    for network in (chain, residual_network(seed)):
        np.testing.assert_allclose(balanced(network)(inputs), network(inputs), atol=1e-12)
    assert (balanced(chain) is not chain) == (function in ("relu", "leaky_relu"))


def test_a_strong_channel_that_the_next_layer_weakens_does_not_loosen_the_bound():
    uneven = kinds.Convolution("conv", np.diag([100.0, 1.0])[None], np.zeros(2), [1], [[0, 0]])
    last = kinds.Dense("out", np.array([[0, 0.01], [0, 1.0]]), np.zeros(2))
    network = LayerNetwork([1, 2], [uneven, kinds.Activation("relu", "relu"), kinds.Reshape("flat", [2]), last])
    assert margin_bounds(network)[0, 1] == pytest.approx(math.sqrt(2), rel=0.01)


def test_what_gradient_bounds_leave_open_goes_on_to_linear_bounds():
    network, inputs = random_network(0), np.random.default_rng(0).normal(size=(200, 3))
    learnt = {"stretches": value_bounds(network, len(network.layers))}
    quick, linear, both = (
        make_verifier("local", network, [0.1, 0.3], options, known).grade(inputs, network(inputs))
        for options, known in (({"quick": True}, learnt), ({}, None), ({}, learnt))
    )
    assert (quick < linear).any()
    assert both.tolist() == np.maximum(quick, linear).tolist()


@given(SEEDS)
def test_no_margin_of_a_residual_network_is_steeper_than_its_bound(seed):
    network, random = residual_network(seed), np.random.default_rng(seed)
    width = math.prod(network.input_shape)
    steps = 1e-6 * np.eye(width + 1, width).reshape(-1, *network.input_shape)
    for centre in random.normal(size=(5, *network.input_shape)):
        logits = network(centre + steps)
        gradients = (logits[:-1] - logits[-1]).T / 1e-6
        assert (np.linalg.norm(gradients[:, None] - gradients, axis=2) <= margin_bounds(network) + 1e-6).all()


@pytest.mark.parametrize("seed", range(6))
def test_no_attack_flips_an_input_at_the_largest_radius_that_its_gradient_bounds_certify(seed):
    network = residual_network(seed)
    bounds = GradientBounds(network, value_bounds(network, len(network.layers)))
    inputs = np.random.default_rng(seed).normal(size=(12, *network.input_shape))
    winners, low, high = network(inputs).argmax(axis=1), np.zeros(len(inputs)), np.full(len(inputs), 2.0)
    for _ in range(10):
        middle = (low + high) / 2
        holds = [
            bounds.certify(inputs[[n]], winners[[n]], np.arange(network.outputs) != winners[[n], None], middle[n])[0]
            for n in range(len(inputs))
        ]
        low, high = np.where(holds, middle, low), np.where(holds, high, middle)
    assert (low > 0).mean() > 0.5
    assert not flipped_by_attack(network, inputs, np.maximum(low, 1e-9)[:, None], steps=6).any()


def test_a_kink_within_reach_is_paid_for():
    """The margin is 1 - 10 relu(x - 0.5): flat at zero, and gone at 0.6."""
    hinge = [kinds.Dense("in", np.ones((1, 1)), np.array([-0.5])), kinds.Activation("relu", "relu")]
    network = LayerNetwork([1], [*hinge, kinds.Dense("out", np.array([[0.0, 10.0]]), np.array([1.0, 0.0]))])
    bounds = GradientBounds(network, value_bounds(network, 3))
    assert [bounds.certify(np.zeros((1, 1)), *FIRST_OF_TWO, radius)[0] for radius in (0.59, 0.61)] == [True, False]


def test_a_member_that_overtakes_in_a_pool_is_paid_for():
    """The margin is 1 - max(x, 10 y), at x = 0.1 and y = 0. Its gradient shows nothing of y."""
    layers = [
        kinds.Dense("in", np.diag([1.0, 10.0]), np.zeros(2)),
        kinds.Reshape("row", [2, 1]),
        kinds.MaxPool("pool", [2], [2], [[0, 0]]),
        kinds.Reshape("flat", [1]),
        kinds.Dense("out", np.array([[0.0, 1.0]]), np.array([1.0, 0.0])),
    ]
    network, centre = LayerNetwork([2], layers), np.array([[0.1, 0.0]])
    bounds = GradientBounds(network, value_bounds(network, 5))
    assert [bounds.certify(centre, *FIRST_OF_TWO, radius)[0] for radius in (0.05, 0.101)] == [True, False]
