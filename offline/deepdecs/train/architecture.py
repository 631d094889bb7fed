"""The Keras model that a study's list of layers describes."""

import keras

from deepdecs.study.sections.network import LayerPlan, Training
from deepdecs_ros.errors import InputError


def build_model(plan: Training, input_shape: tuple[int, ...], classes: int) -> keras.Sequential:
    """It ends in one logit per class."""
    model, shape = keras.Sequential([keras.Input(input_shape)]), input_shape
    # A last ReLU that starts at zero may never wake.
    start = keras.initializers.Constant(1.0 if plan.output_activation == "relu" else 0.0)
    for number, entry in enumerate([*plan.layers, None], 1):
        if entry is None:
            layers = [keras.layers.Dense(classes, plan.output_activation, bias_initializer=start)]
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


def _layers(entry: LayerPlan, shape: tuple[int, ...]) -> list[keras.Layer]:
    """For one entry, given an input of `shape`. To a window, a row of features is a signal with one channel."""
    if entry.dense:
        return [keras.layers.Dense(entry.dense, entry.activation)]
    as_signal = [keras.layers.Reshape((shape[0], 1))] if len(shape) == 1 else []
    if entry.conv:
        convolution = keras.layers.Conv2D if len(shape) == 3 else keras.layers.Conv1D
        return [*as_signal, convolution(entry.conv, entry.size, entry.stride or 1, activation=entry.activation)]
    pool = keras.layers.MaxPooling2D if len(shape) == 3 else keras.layers.MaxPooling1D
    return [*as_signal, pool(entry.max_pool, entry.stride)]
