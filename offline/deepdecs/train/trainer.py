"""Training the Keras model that `network.train` describes."""

import math
import tempfile
from pathlib import Path

import keras
import numpy as np
import tensorflow as tf

from deepdecs.feedback import progress
from deepdecs.study.sections import LayerConfig, Training
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError


def train_network(config: Training, inputs: Array, labels: Array, *, classes: int, seed: int) -> bytes:
    """A `.keras` file, trained with Adam on scaled inputs (n, *shape) and classes (n,)."""
    keras.utils.set_random_seed(seed)
    model = build_model(config, inputs.shape[1:], classes)
    loss_of = GloroLoss(model, config.epsilon, config.robustness)
    size = min(config.batch_size, len(labels))
    steps = len(labels) // size  # in each epoch
    first_rate, last_rate = config.learning_rate[0], config.learning_rate[-1]
    schedule = keras.optimizers.schedules.CosineDecay(first_rate, steps * config.epochs, last_rate / first_rate)
    optimiser = keras.optimizers.Adam(schedule)
    optimiser.build(model.trainable_variables)
    examples, answers = tf.constant(inputs, tf.float32), tf.constant(labels, tf.int32)

    @tf.function
    def run_epoch(batches: tf.Tensor) -> tf.Tensor:
        """The last batch's loss. `batches` (steps, size) holds numbers of examples."""
        loss = tf.constant(0.0)
        for batch in batches:
            with tf.GradientTape() as tape:
                loss = loss_of(tf.gather(answers, batch), model(tf.gather(examples, batch), training=True))
            optimiser.apply(tape.gradient(loss, model.trainable_variables), model.trainable_variables)
        return loss

    random = np.random.default_rng(seed)
    with progress("training", config.epochs) as advance:
        for _ in range(config.epochs):
            shuffled = random.permutation(len(labels))[: steps * size].reshape(steps, size)
            if not np.isfinite(run_epoch(shuffled)):
                raise InputError("network.train: the loss became NaN; scale the inputs, or lower learning_rate")
            advance(1)
    with tempfile.TemporaryDirectory() as folder:
        model.save(Path(folder) / "network.keras")
        return (Path(folder) / "network.keras").read_bytes()


def build_model(config: Training, input_shape: tuple[int, ...], classes: int) -> keras.Sequential:
    """It ends in one logit per class."""
    model, shape = keras.Sequential([keras.Input(input_shape)]), input_shape
    # A last ReLU that starts at zero may never wake.
    start = keras.initializers.Constant(1.0 if config.output_activation == "relu" else 0.0)
    for number, entry in enumerate([*config.layers, None], 1):
        if entry is None:
            layers = [keras.layers.Dense(classes, config.output_activation, bias_initializer=start)]
        else:
            layers = _layers(entry, shape)
        is_dense = entry is None or entry.dense
        flatten = [keras.layers.Flatten()] if is_dense and len(shape) > 1 else []
        try:
            for layer in [*flatten, *layers]:
                model.add(layer)
            shape = model.output_shape[1:]
        except ValueError:
            shape = (0,)
        if min(shape) < 1:
            raise InputError(f"network.train.layers: layer {number} does not fit what comes before it")
    return model


def _layers(entry: LayerConfig, shape: tuple[int, ...]) -> list[keras.Layer]:
    """For one entry, given an input of `shape`. To a window, a row of features is a signal with one channel."""
    if entry.dense:
        return [keras.layers.Dense(entry.dense, entry.activation)]
    as_signal = [keras.layers.Reshape((shape[0], 1))] if len(shape) == 1 else []
    if entry.conv:
        convolution = keras.layers.Conv2D if len(shape) == 3 else keras.layers.Conv1D
        return [*as_signal, convolution(entry.conv, entry.size, entry.stride or 1, activation=entry.activation)]
    pool = keras.layers.MaxPooling2D if len(shape) == 3 else keras.layers.MaxPooling1D
    return [*as_signal, pool(entry.max_pool, entry.stride)]


class GloroLoss:
    """The GloRo loss (Leino et al., 2021) adds a class that wins wherever a prediction is not certified at ε.

    The loss is (1 - robustness) × cross-entropy + robustness × cross-entropy with that class. Its Lipschitz constants
    are estimates by power iteration. They only steer training; the verifier proves its own.
    """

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
