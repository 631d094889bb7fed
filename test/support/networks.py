"""Networks drawn at random, and the authors' own."""

import numpy as np

from deepdecs.io.networks.reader import open_network
from deepdecs_ros.perception import layers as kinds
from deepdecs_ros.perception.network import LayerNetwork


def dense(random, inputs, outputs):
    return kinds.Dense("dense", random.normal(size=(inputs, outputs)) / inputs**0.5, random.normal(size=outputs) / 4)


def random_network(seed):
    """Dense, ReLU and overlapping max-pool layers, with a last ReLU for every other seed."""
    random, relu = np.random.default_rng(seed), kinds.Activation("relu", "relu")
    window, stride = int(random.integers(2, 5)), int(random.integers(1, 3))
    pool = [
        kinds.Reshape("in", [8, 1]),
        kinds.MaxPool("pool", [window], [stride], [[0, 0]]),
        kinds.Reshape("out", [-1]),
    ]
    hidden = [dense(random, 3, 8), *pool, dense(random, (8 - window) // stride + 1, 6), relu]
    return LayerNetwork([3], [*hidden, dense(random, 6, int(random.integers(2, 5))), *[relu] * (seed % 2)])


def convolution(random, inputs, outputs, *, stride=1, groups=1):
    kernel = random.normal(size=(3, 3, inputs // groups, outputs)) / (9 * inputs / groups) ** 0.5
    return kinds.Convolution("conv", kernel, random.normal(size=outputs) / 4, [stride] * 2, [[1, 1], [1, 1]], groups)


def residual_network(seed):
    """For 4×4 grey pictures: a shortcut, a concatenation, a normalisation and both pools."""
    random, unpadded = np.random.default_rng(seed), [[0, 0], [0, 0]]
    rectifier = kinds.Activation("kink", *[("relu", 0.0), ("leaky_relu", 0.1), ("capped_relu", 1.0)][seed % 3])
    steps = [
        (convolution(random, 1, 2), [0]),
        (rectifier, [1]),
        (kinds.Affine("norm", random.normal(size=2), random.normal(size=2)), [2]),
        (convolution(random, 2, 2, groups=1 + seed % 2), [3]),
        (kinds.Add("shortcut"), [2, 4]),
        (kinds.MaxPool("max", [2, 2], [1, 1], unpadded), [5]),
        (kinds.AveragePool("mean", [2, 2], [1, 1], unpadded), [2]),
        (kinds.Concatenate("both", 3), [6, 7]),
        (rectifier, [8]),
        (kinds.Reshape("flat", [-1]), [9]),
        (dense(random, 36, 3), [10]),
    ]
    return LayerNetwork([4, 4, 1], *zip(*steps, strict=True))


def authors_network_and_inputs(shared):
    folder = shared / "data" / "robot"
    network = open_network(folder / "model.h5").layers((5,))  # without the comparison that would load TensorFlow
    return network, np.loadtxt(folder / "test_set.csv", delimiter=",", skiprows=1)[:, 1:6]


def flipped_by_attack(network, inputs, radius, steps=30):
    """(n,) bool: whether gradient descent on a margin finds another class within the radius, or radii (n, 1)."""
    rows, width = np.arange(len(inputs)), inputs[0].size
    winners, flipped = network(inputs).argmax(axis=1), np.zeros(len(inputs), dtype=bool)

    def logits_at(shift):
        return network(inputs + shift.reshape(inputs.shape))

    def margins(shift, rival):
        logits = logits_at(shift)
        return logits[rows, winners] - logits[rows, rival]

    for offset in range(1, network.outputs):
        rival, shift = (winners + offset) % network.outputs, np.zeros((len(inputs), width))
        for step in range(steps):
            here = margins(shift, rival)
            slope = np.column_stack([margins(shift + 1e-6 * axis, rival) - here for axis in np.eye(width)])
            shift -= radius * 0.85**step * slope / np.maximum(np.linalg.norm(slope, axis=1, keepdims=True), 1e-300)
            shift /= np.maximum(np.linalg.norm(shift, axis=1, keepdims=True) / radius, 1)
            flipped |= logits_at(shift).argmax(axis=1) != winners
    return flipped
