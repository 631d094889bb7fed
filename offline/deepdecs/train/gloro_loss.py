"""The GloRo loss (Leino et al., 2021): one more class, which wins wherever a prediction is not certified at ε.

The Lipschitz constants here are estimates by power iteration. They only steer training; the verifier proves its own.
"""

import math

import keras
import tensorflow as tf


class GloroLoss:
    """(1 - robustness) × plain cross-entropy + robustness × cross-entropy with the extra class."""

    def __init__(self, model: keras.Sequential, epsilon: float, robustness: float) -> None:
        self._last, self._epsilon, self._robustness = model.layers[-1], epsilon, robustness
        # Each hidden layer with weights, and the direction that it stretches most, as far as that is known so far.
        self._linear = [
            (layer, tf.Variable(tf.random.normal((1, *layer.input.shape[1:])), trainable=False))
            for layer in model.layers[:-1]
            if hasattr(layer, "kernel")
        ]
        pools = [layer for layer in model.layers if hasattr(layer, "pool_size")]
        overlaps = [
            math.ceil(size / stride)
            for pool in pools
            for size, stride in zip(pool.pool_size, pool.strides, strict=True)
        ]
        self._pooling = math.sqrt(math.prod(overlaps))

    def __call__(self, labels: tf.Tensor, logits: tf.Tensor) -> tf.Tensor:
        """The mean over a batch, for labels (n,) and logits (n, K)."""
        plain = tf.nn.sparse_softmax_cross_entropy_with_logits(labels, logits)
        if not self._epsilon:
            return tf.reduce_mean(plain)
        is_true = tf.one_hot(labels, logits.shape[1])
        # The extra class's logit is the highest that any wrong class can reach within ε, relative to the true one.
        rivals = logits + self._epsilon * is_true @ self._margin_bounds()
        uncertified = tf.reduce_max(rivals - 1e9 * is_true, axis=1, keepdims=True)
        robust = tf.nn.sparse_softmax_cross_entropy_with_logits(labels, tf.concat([logits, uncertified], axis=1))
        return tf.reduce_mean((1 - self._robustness) * plain + self._robustness * robust)

    def _margin_bounds(self) -> tf.Tensor:
        """(K, K), built as `lipschitz.margin_bounds` builds the proven ones."""
        columns = tf.transpose(self._last.kernel)
        squares = tf.reduce_sum(tf.square(columns[:, None] - columns[None]), axis=-1)
        if self._last.activation is keras.activations.relu:
            alone = tf.reduce_sum(tf.square(columns), axis=-1)
            squares = tf.maximum(squares, tf.maximum(alone[:, None], alone[None]))
        bounds = self._pooling * tf.sqrt(squares + 1e-12)
        for layer, direction in self._linear:
            bounds *= _spectral_norm(layer, direction)
        return bounds


def _spectral_norm(layer: keras.Layer, direction: tf.Variable) -> tf.Tensor:
    """One more step of the power iteration that runs beside training."""

    def apply(vector: tf.Tensor) -> tf.Tensor:
        dense = isinstance(layer, keras.layers.Dense)
        return vector @ layer.kernel if dense else layer.convolution_op(vector, layer.kernel)

    vector = tf.identity(direction)
    with tf.GradientTape() as tape:
        tape.watch(vector)
        stretch = tf.nn.l2_loss(apply(vector))
    vector = tf.stop_gradient(tf.math.l2_normalize(tape.gradient(stretch, vector)))
    direction.assign(vector)
    return tf.norm(apply(vector))
