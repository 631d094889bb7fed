"""Temperature scaling (Guo et al., "On Calibration of Modern Neural Networks", 2017)."""

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.perception.layers import RULED_OUT

_BINS = 15
#: With fewer mistakes than this, a calibration set cannot show that a network should be surer than it is.
FEWEST_ERRORS = 10


def confidence(logits: Array, temperature: float) -> Array:
    """(n,): the top softmax score of logits (n, K) divided by the temperature."""
    return np.asarray(1 / np.exp((logits - logits.max(axis=1, keepdims=True)) / temperature).sum(axis=1))


def fit_temperature(logits: Array, labels: Array) -> float:
    """The maximum-likelihood temperature, for labels (n,) that index the logits.

    Without errors the optimum is 0, which makes every prediction certain. So with fewer than FEWEST_ERRORS it is kept
    at 1 or above.
    """
    from scipy.optimize import minimize_scalar  # the nodes only apply a temperature
    from scipy.special import log_softmax

    # A true class with a probability of zero is as unlikely at every temperature, so it says nothing about which.
    telling = ~np.isclose(logits[np.arange(len(labels)), labels], RULED_OUT, rtol=1e-12)
    logits, labels = logits[telling], labels[telling]

    def loss(log_temperature: float) -> float:
        scaled = log_softmax(logits / np.exp(log_temperature), axis=1)
        return float(-scaled[np.arange(len(labels)), labels].sum() / max(len(labels), 1))

    best = float(np.exp(minimize_scalar(loss, bounds=(-7, 7), method="bounded", options={"xatol": 1e-9}).x))
    return best if (logits.argmax(axis=1) != labels).sum() >= FEWEST_ERRORS else max(best, 1.0)


def reliability(logits: Array, labels: Array, temperature: float) -> Array:
    """(bins in use, 3): each confidence bin's mean confidence, accuracy and share of the inputs."""
    scores = confidence(logits, temperature)
    bins = np.minimum((scores * _BINS).astype(int), _BINS - 1)
    right = logits.argmax(axis=1) == labels
    members = (bins == number for number in np.unique(bins))
    return np.array([[scores[inside].mean(), right[inside].mean(), inside.mean()] for inside in members])


def calibration_error(bins: Array) -> float:
    """The expected calibration error of `reliability` bins."""
    return float(np.abs(bins[:, 0] - bins[:, 1]) @ bins[:, 2])
