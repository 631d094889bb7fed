"""A study's network, with the preprocessing and class order that its `network` section and its data imply."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from deepdecs.feedback import log
from deepdecs.io.datasets import Dataset
from deepdecs.io.labels import folded
from deepdecs.io.networks.network_file import LastLayer, giving_logits, judge_form
from deepdecs.io.networks.reader import Wishes, checked_network, companion_files, open_network
from deepdecs.study.schema import Study
from deepdecs.study.sections.network import NetworkPlan, Training
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError, naming
from deepdecs_ros.installation import require
from deepdecs_ros.perception.images import PixelFormat
from deepdecs_ros.perception.layers import LOGITS, PROBABILITIES
from deepdecs_ros.perception.network import LayerNetwork, Network
from deepdecs_ros.perception.perceiver import Perceiver
from deepdecs_ros.perception.preprocessing import Preprocessing

NETWORK = "network.keras"


def train(study: Study, plan: NetworkPlan, training: Training, data: Dataset) -> dict[str, bytes]:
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


_SAMPLE_INPUTS, _SAMPLE_VALUES = 512, 4_000_000
_MOST_CHANNELS = 4
_CLEARLY_SMOOTHER = 0.8


def spread_sample(data: Dataset) -> Array:
    """Evenly spaced observations from the whole set, which may well be sorted by class."""
    kept, done, step = [], 0, 0
    for batch in data.batches():
        if not step:
            wanted = np.clip(_SAMPLE_VALUES // max(batch[0].size, 1), 16, _SAMPLE_INPUTS)
            step = math.ceil(len(data.labels) / wanted)
        kept.append(batch[-done % step :: step].copy())
        done += len(batch)
    return np.concatenate(kept)


def settled_shape(declared: tuple[int | None, ...], given: tuple[int, ...], plan: NetworkPlan) -> tuple[int, ...]:
    """The network's input shape, with the sizes that its file leaves open taken from an observation's."""
    if None not in declared:
        return tuple(size for size in declared if size)
    with_channels = given if len(given) == len(declared) else (*given, 1)
    channels_moved = (with_channels[-1], *with_channels[:-1])
    layouts = [channels_moved] if plan.channels_first and given[-1] <= _MOST_CHANNELS else []
    for shape in (*layouts, with_channels, channels_moved, given[:-1] if given[-1] == 1 else given):
        if len(shape) == len(declared) and all(size in (None, one) for size, one in zip(declared, shape, strict=True)):
            return shape
    raise InputError(f"wrong shape: the network takes {declared}, and got {given}")


def preprocessing_for(plan: NetworkPlan, shape: tuple[int, ...], data: Dataset, sample: Array) -> Preprocessing:
    """For a network with an input of `shape`. `sample` holds some of the data's observations."""
    channels_first = plan.channels_first or (
        len(shape) == 3
        and shape[0] <= _MOST_CHANNELS < shape[2]
        and {len(plan.scale), len(plan.offset)} <= {1, shape[0]}
    )
    # Picture files are decoded to RGB. Arrays are taken to be as the network wants them.
    reverse_channels = plan.colours == "bgr" and data.path.is_dir()
    preprocessing = Preprocessing(plan.scale, plan.offset, channels_first, reverse_channels=reverse_channels)
    picture = preprocessing.observation_shape(shape)
    if sample.shape[1:] != (math.prod(shape),) or len(shape) == 1 or picture[-1] == 1:
        return preprocessing
    return dataclasses.replace(preprocessing, planar_rows=_rows_are_planar(plan, preprocessing, picture, data, sample))


def _rows_are_planar(
    plan: NetworkPlan, preprocessing: Preprocessing, picture: tuple[int, ...], data: Dataset, rows: Array
) -> bool:
    """Whether a row holds one whole channel after another, rather than one whole pixel after another."""
    if plan.rows:
        return plan.rows == "planar"
    seem_planar = _seem_planar(rows, picture)
    question = (
        "a row can hold one channel after another (`network.rows: planar`) "
        "or all channels of one pixel after another (`network.rows: interleaved`)"
    )
    if plan.channels_first:
        # The network's order and a camera's differ, and either may have been flattened.
        if seem_planar is None:
            raise InputError(f"{data.path}: {question}, and the values do not show which; say it in the study")
        log.warning(f"{data.path}: {question}; by their values these are {'planar' if seem_planar else 'interleaved'}")
        return seem_planar
    if _is_picture(picture) and seem_planar not in (None, preprocessing.channels_first):
        log.warning(f"{data.path}: {question}; these are read in the network's order, but look like the other")
    return preprocessing.channels_first


def _seem_planar(rows: Array, picture: tuple[int, ...]) -> bool | None:
    """Read rightly, a pixel is much like the one below it. None if neither reading is clearly the smoother."""
    centred = rows - rows.mean(axis=0)
    interleaved, planar = centred.reshape(-1, *picture), centred.reshape(-1, picture[-1], *picture[:-1])
    if picture[0] < 2:
        return None
    as_interleaved, as_planar = (
        np.square(np.diff(interleaved, axis=1)).mean(),
        np.square(np.diff(planar, axis=2)).mean(),
    )
    if min(as_interleaved, as_planar) >= _CLEARLY_SMOOTHER * max(as_interleaved, as_planar):
        return None
    return bool(as_planar < as_interleaved)


def _is_picture(shape: tuple[int, ...]) -> bool:
    return len(shape) == 3 and min(shape[:2]) > 1 and shape[2] <= _MOST_CHANNELS


def pixel_format(
    plan: NetworkPlan, preprocessing: Preprocessing, shape: tuple[int, ...], data: Dataset
) -> PixelFormat | None:
    """That of the data's pictures; None if the network's inputs are no pictures."""
    observed = preprocessing.observation_shape(shape)
    picture = (*observed, 1) if len(observed) == 2 else observed
    if not _is_picture(picture):
        return None

    def pictures() -> Iterator[Array]:
        return (preprocessing.arranged(batch, shape).reshape(-1, *picture) for batch in data.batches())

    order = "rgb" if preprocessing.reverse_channels else plan.colours
    pixels = PixelFormat.measure(pictures(), order=order, levels=plan.pixel_range)
    # With no axis for channels, it may as well be a signal over time, unless its values are those of a picture.
    return pixels if len(observed) == 3 or pixels.levels or data.path.is_dir() else None
