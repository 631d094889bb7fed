"""Telling logits from probabilities, by a network's values as well as by its graph.

A softmax of probabilities is never confident, so a wrong answer here would quietly spoil every verifier's counts.
"""

import numpy as np

from deepdecs.io.networks.network_file import LastLayer
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.perception import layers as kinds
from deepdecs_ros.perception.network import LayerNetwork
from deepdecs_ros.perception.scores import LOGITS, ONE_LOGIT, ONE_PROBABILITY, PROBABILITIES, STRAY

# What probabilities add up to: as they are, in per cent, and quantised to eight bits.
_TOTALS = (1, 100, 255)
# Two decimals or eight bits leave each of them this far off, as a share of the total.
_ROUNDING = 0.005


def judge_form(scores: Array, ending: LastLayer, stated: str = "auto") -> tuple[str, str]:
    """The form of scores (n, width), and a doubt that the user should hear of, if there is one.

    `stated` is the study's word: "auto", "logits" or "probabilities".
    """
    single = scores.shape[1] == 1
    logits, probabilities = (ONE_LOGIT, ONE_PROBABILITY) if single else (LOGITS, PROBABILITIES)
    if ending is LastLayer.SOFTMAX:
        if single:
            raise InputError("it ends in a softmax over one output, which is always 1; a sigmoid belongs there")
        return probabilities if _add_up(scores) else logits, ""  # they still do if it could not be cut off
    if stated == "logits":
        return logits, ""
    low, high = float(scores.min()), float(scores.max())
    span = f"its scores lie from {low:.3g} to {high:.3g}"
    if _add_up(scores) or (single and ending is LastLayer.SIGMOID):
        return probabilities, ""
    if stated == "probabilities":
        if low < -STRAY or (single and high > 1 + STRAY):
            raise InputError(f"network.output says probabilities, and {span}")
        return probabilities, ""
    if ending is LastLayer.SIGMOID or (ending is LastLayer.UNKNOWN and low >= 0 and high <= 1):
        how = "the second class's probability" if single else "probabilities, each divided by their sum"
        return probabilities, f"{span}, so they are taken for {how}; network.output settles it"
    if low >= -STRAY and high <= 1 + STRAY and (single or ending is LastLayer.UNKNOWN):
        return logits, f"{span}, and are taken for logits; if they are probabilities, say so with network.output"
    if single and low >= 0:
        return logits, f"{span}; it is taken for a logit, so anything above 0 means the second class"
    return logits, ""


def _add_up(scores: Array) -> bool:
    """Whether every row could be probabilities that were rounded."""
    if scores.shape[1] == 1:
        return False
    sums, slack = scores.sum(axis=1), min(0.01 + _ROUNDING * scores.shape[1], 0.2)
    return any(scores.min() >= -1e-3 and np.abs(sums / total - 1).max() <= slack for total in _TOTALS)


def giving_logits(network: LayerNetwork, form: str) -> LayerNetwork:
    """The network, followed by what turns scores of that form into logits."""
    layers, sources = list(network.layers), list(network.sources)
    last = layers[-1] if layers else None
    if form == LOGITS:
        return network
    if form != ONE_LOGIT and isinstance(last, kinds.Activation) and last.function == "sigmoid":
        # Merged with the logarithm, a last sigmoid keeps its Lipschitz bound, and loses no digits near 1.
        merged = kinds.Activation(last.name, "log_sigmoid")
        layers[-1] = kinds.ToLogits(last.name, ONE_LOGIT) if form == ONE_PROBABILITY else merged
        return LayerNetwork(network.input_shape, layers, sources)
    return LayerNetwork(network.input_shape, [*layers, kinds.ToLogits(form, form)], [*sources, (len(layers),)])
