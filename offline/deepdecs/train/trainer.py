"""The training loop."""

import tempfile
from pathlib import Path

import keras
import numpy as np
import tensorflow as tf

from deepdecs.feedback import progress
from deepdecs.study.sections.network import Training
from deepdecs.train.architecture import build_model
from deepdecs.train.gloro_loss import GloroLoss
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError


def train_network(plan: Training, inputs: Array, labels: Array, *, classes: int, seed: int) -> bytes:
    """A `.keras` file, trained with Adam on scaled inputs (n, *shape) and classes (n,)."""
    keras.utils.set_random_seed(seed)
    model = build_model(plan, inputs.shape[1:], classes)
    loss_of = GloroLoss(model, plan.epsilon, plan.robustness)
    size = min(plan.batch_size, len(labels))
    steps = len(labels) // size  # in each epoch
    first_rate, last_rate = plan.learning_rate[0], plan.learning_rate[-1]
    schedule = keras.optimizers.schedules.CosineDecay(first_rate, steps * plan.epochs, last_rate / first_rate)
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
    with progress("training", plan.epochs) as advance:
        for _ in range(plan.epochs):
            shuffled = random.permutation(len(labels))[: steps * size].reshape(steps, size)
            if not np.isfinite(run_epoch(shuffled)):
                raise InputError("network.train: the loss became NaN; scale the inputs, or lower learning_rate")
            advance(1)
    with tempfile.TemporaryDirectory() as folder:
        model.save(Path(folder) / "network.keras")
        return (Path(folder) / "network.keras").read_bytes()
