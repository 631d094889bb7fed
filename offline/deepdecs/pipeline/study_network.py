"""The stage that trains the network, and opening a study's network."""

from collections.abc import Sequence
from pathlib import Path

from deepdecs.feedback import log
from deepdecs.io.datasets import Dataset
from deepdecs.io.datasets.labels import folded
from deepdecs.io.networks.choosing import Wishes
from deepdecs.io.networks.network_file import LastLayer
from deepdecs.io.networks.observations import pixel_format, preprocessing_for, settled_shape, spread_sample
from deepdecs.io.networks.reader import checked_network, companion_files, open_network
from deepdecs.io.networks.score_forms import giving_logits, judge_form
from deepdecs.pipeline.workspace import Files
from deepdecs.study.schema import Study
from deepdecs.study.sections.network import NetworkPlan, Training
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError, naming
from deepdecs_ros.installation import require
from deepdecs_ros.perception.network import LayerNetwork, Network
from deepdecs_ros.perception.perceiver import Perceiver
from deepdecs_ros.perception.pixels import PixelFormat
from deepdecs_ros.perception.preprocessing import Preprocessing
from deepdecs_ros.perception.scores import LOGITS, PROBABILITIES

NETWORK = "network.keras"


def train(study: Study, plan: NetworkPlan, training: Training, data: Dataset) -> Files:
    observations = data.inputs()
    shape = observations.shape[1:]
    preprocessing = Preprocessing(plan.scale, plan.offset)
    preprocessing.check(shape)
    inputs = preprocessing.apply(observations, shape)
    trainer = require("deepdecs.train.trainer")
    return {NETWORK: trainer.train_network(training, inputs, data.labels, classes=len(study.classes), seed=study.seed)}


def network_files(study: Study) -> list[Path]:
    """Those that the study does not name itself, and that its counts depend on all the same."""
    return companion_files(study.network.file) if study.network and study.network.file else []


def bare_perceiver(study: Study, plan: NetworkPlan, folder: Path, data: Dataset | None = None) -> Perceiver:
    """The study's network with no verifiers, tried on real observations from `data`."""
    sample = spread_sample(data) if data else None
    if plan.logits:
        network = _given_scores(study, plan, data, sample)
        return _perceiver(data.path if data else folder, network, _class_order(study, plan), _as_stated(plan), None)
    path = plan.file or folder / NETWORK
    file = open_network(path, len(study.classes))
    preprocessing, inputs, pixels = _as_stated(plan), None, None
    if data and sample is not None:
        with naming(data.path):
            shape = settled_shape(file.declared_shape, sample.shape[1:], plan)
        preprocessing = preprocessing_for(plan, shape, data, sample)
        with naming(path):
            preprocessing.check(shape)
        with naming(data.path):
            inputs = preprocessing.apply(sample, shape)
        pixels = pixel_format(plan, preprocessing, shape, data)
    wishes = Wishes(plan.engine, "logits" if plan.train else plan.output, [one.method for one in study.verifiers])
    network = checked_network(path, file, inputs, wishes)
    with naming(path):
        order = _class_order(study, plan, file.class_names or _noted_names(study, plan, path, file.noted_names))
    return _perceiver(path, network, order, preprocessing, pixels)


def _as_stated(plan: NetworkPlan) -> Preprocessing:
    return Preprocessing(plan.scale, plan.offset, plan.channels_first)


def _given_scores(study: Study, plan: NetworkPlan, data: Dataset | None, sample: Array | None) -> Network:
    """The stand-in for a network whose scores are the data."""
    width = len(study.classes)
    if data is None or sample is None:
        return giving_logits(LayerNetwork([width], []), PROBABILITIES if plan.output == "probabilities" else LOGITS)
    if width == 2 and sample[0].size == 1:
        width = 1
    with naming(data.path):
        _as_stated(plan).check((width,))
        form, doubt = judge_form(_as_stated(plan).apply(sample, (width,)), LastLayer.UNKNOWN, plan.output)
    if doubt or (form == PROBABILITIES and plan.output == "auto"):
        log.warning(f"{data.path}: {doubt or 'it holds probabilities, so their logarithms serve as the logits'}")
    return giving_logits(LayerNetwork([width], []), form)


def _noted_names(study: Study, plan: NetworkPlan, path: Path, noted: Sequence[str] | None) -> Sequence[str] | None:
    """Those of the file's metadata, unless they have nothing to do with the study's: they may be an older network's."""
    if not noted or (len(noted) == len(study.classes) and {*map(folded, noted)} & {*map(folded, study.classes)}):
        return noted
    if not plan.classes and len(noted) == len(study.classes) and not all(map(str.isdigit, noted)):
        log.warning(
            f"{path}: its metadata calls its outputs {', '.join(noted)}, and they are taken for "
            f"{', '.join(study.classes)}, in that order; list the order under network.classes"
        )
    return None


def _class_order(study: Study, plan: NetworkPlan, in_file: Sequence[str] | None = None) -> list[int]:
    """The class that each output stands for: as the study says, or else as the network's file does."""
    stated = [study.classes.index(name) for name in plan.classes or study.classes]
    ours, theirs = [folded(name) for name in study.classes], [folded(name) for name in in_file or []]
    listed = ", ".join(in_file or [])
    if sorted(theirs) == sorted(ours):
        order = [ours.index(name) for name in theirs]
        if plan.classes and order != stated:
            raise InputError(f"its outputs stand for {listed}, and network.classes gives another order")
        return order
    if not plan.classes and not all(name.lstrip("-").isdigit() for name in theirs):
        raise InputError(f"its outputs stand for {listed}; list the study's names for those under network.classes")
    return stated


def _perceiver(
    path: Path, network: Network, order: list[int], preprocessing: Preprocessing, pixels: PixelFormat | None
) -> Perceiver:
    with naming(path):
        return Perceiver(network, order, preprocessing, pixels=pixels)
