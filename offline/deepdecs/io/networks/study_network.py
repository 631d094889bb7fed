"""A study's network, with the preprocessing and class order that its `network` section and its data imply."""

import dataclasses
import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from deepdecs.feedback import log
from deepdecs.io.datasets import Dataset
from deepdecs.io.labels import folded
from deepdecs.io.matrices import better_order
from deepdecs.io.networks.network_file import LastLayer, score_form, with_logits
from deepdecs.io.networks.reader import NetworkOptions, checked_network, companion_files, open_network
from deepdecs.study.schema import Study
from deepdecs.study.sections import NetworkConfig, Training
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError, naming, suggest
from deepdecs_ros.installation import optional_imports
from deepdecs_ros.perception.images import PixelFormat
from deepdecs_ros.perception.layers import LOGITS, PROBABILITIES
from deepdecs_ros.perception.network import LayerNetwork, MergedNetwork, Network, unmerged
from deepdecs_ros.perception.perceiver import Perceiver
from deepdecs_ros.perception.preprocessing import MAX_CHANNELS, Preprocessing, Resize

NETWORK = "network.keras"


def train(study: Study, config: NetworkConfig, training: Training, data: Dataset) -> dict[str, bytes]:
    sample = _spread_sample(data)
    shape = sample[0].shape[1:]
    with naming(data.path):
        if resize := _resize(config, None):
            shape = (*resize.crop, max(_channels(batch.shape[1:]) for batch in sample))
        preprocessing, _ = _preprocessing(config, shape, data, sample, channels_first=False)
        inputs = np.concatenate([preprocessing.apply(batch, shape) for batch in data.batches()])
    with optional_imports():
        from deepdecs.train import trainer
    return {NETWORK: trainer.train_network(training, inputs, data.labels, classes=len(study.classes), seed=study.seed)}


def network_files(study: Study) -> list[Path]:
    """External weight files, which the study does not name but its counts depend on."""
    return companion_files(study.network.file) if study.network and study.network.file else []


def bare_perceiver(study: Study, config: NetworkConfig, folder: Path, data: Dataset | None = None) -> Perceiver:
    """The study's network with no verifiers, tried on real observations from `data`."""
    sample = _spread_sample(data) if data else []
    if config.logits:
        network = _given_scores(study, config, data, sample)
        with naming(data.path if data else folder):
            return Perceiver(*_with_classes(study, config, network, None), _scaling(config))
    path = config.file or folder / NETWORK
    file = open_network(path, _stated_outputs(study, config))
    inputs = pixels = None
    if data:
        with naming(data.path):
            shape = _input_shape(file.declared_shape, sample[0].shape[1:], config)
            channels_first = not config.train and _has_channels_first(config, shape)
            preprocessing, pixels = _preprocessing(config, shape, data, sample, channels_first)
            step = math.ceil(sum(map(len, sample)) / _sample_size(shape))  # resizing may have made them larger
            inputs = np.concatenate([preprocessing.apply(batch[::step], shape) for batch in sample])
    else:
        if config.scale is None and _normalises_unit_range(config):
            raise InputError(f"{path}: give network.scale, since there is no data to show the range of its inputs")
        declared = tuple(size or 0 for size in file.declared_shape)
        preprocessing = _scaling(
            config, _has_channels_first(config, declared) if config.resize or config.crop else None
        )
        with naming(path):
            preprocessing = dataclasses.replace(
                preprocessing, resize=_resize(config, preprocessing.observation_shape(declared))
            )
    options = NetworkOptions(
        config.engine, "logits" if config.train else config.output, [one.method for one in study.verifiers]
    )
    network = checked_network(path, file, inputs, options)
    with naming(path):
        names = file.class_names or _metadata_names(study, config, path, file.metadata_names)
        return Perceiver(*_with_classes(study, config, network, names), preprocessing, pixels=pixels)


def check_output_order(study: Study, perceiver: Perceiver, counts: Array) -> None:
    """Refuses a network that is far worse than chance on some classes, and good with its outputs permuted."""
    config, order = study.network, better_order(counts)
    if config is None or config.train or order is None:
        return
    overall, moved = counts.sum(axis=0), np.flatnonzero(order != np.arange(len(order)))
    as_read, permuted = (overall[moved, columns].sum() / overall[moved].sum() for columns in (moved, order[moved]))
    true_class = [study.classes[one] for one in np.argsort(order)]  # of each predicted class
    if isinstance(config.classes, dict):
        swaps = ", ".join(f"those of {study.classes[one]} to {true_class[one]}" for one in moved)
        remedy = f"under network.classes, give {swaps}"
    else:
        outputs = np.take(perceiver.output_classes, unmerged(perceiver.network)[1])
        remedy = f"write `classes: [{', '.join(true_class[one] for one in outputs)}]` under network"
    raise InputError(
        f"{config.file or 'network'}: is right for {as_read:.1%} of the test inputs of "
        f"{', '.join(study.classes[one] for one in moved)}, and would be for {permuted:.1%} with its outputs in "
        f"another order. Unless the test set's labels are wrong, {remedy}"
    )


def _stated_outputs(study: Study, config: NetworkConfig) -> int | None:
    return None if isinstance(config.classes, dict) else len(config.classes or study.classes)


def _given_scores(study: Study, config: NetworkConfig, data: Dataset | None, sample: list[Array]) -> Network:
    """The stand-in for a network whose scores are the data."""
    width = _stated_outputs(study, config) or (sample[0][0].size if sample else len(study.classes))
    if data is None:
        return with_logits(LayerNetwork([width], []), PROBABILITIES if config.output == "probabilities" else LOGITS)
    if width == 2 and sample[0][0].size == 1:
        width = 1
    with naming(data.path):
        _scaling(config).check((width,))
        scores = np.concatenate([_scaling(config).apply(batch, (width,)) for batch in sample])
        form, warning = score_form(scores, LastLayer.UNKNOWN, config.output)
    if warning or (form == PROBABILITIES and config.output == "auto"):
        log.warning(f"{data.path}: {warning or 'it holds probabilities, so their logarithms serve as the logits'}")
    return with_logits(LayerNetwork([width], []), form)


def _metadata_names(
    study: Study, config: NetworkConfig, path: Path, noted: Sequence[str] | None
) -> Sequence[str] | None:
    """The class names in the file's metadata, unless they are unrelated to the study's."""
    if (
        not noted
        or isinstance(config.classes, dict)
        or (len(noted) == len(study.classes) and {*map(folded, noted)} & {*map(folded, study.classes)})
    ):
        return noted
    if not config.classes and len(noted) == len(study.classes) and not all(map(str.isdigit, noted)):
        log.warning(
            f"{path}: its metadata calls its outputs {', '.join(noted)}, and they are taken for "
            f"{', '.join(study.classes)}, in that order; list the order under network.classes"
        )
    return None


def _with_classes(
    study: Study, config: NetworkConfig, network: Network, in_file: Sequence[str] | None
) -> tuple[Network, list[int]]:
    """The network with one output for each class, and the class of each. `in_file` are the file's names for them."""
    if isinstance(config.classes, dict):
        classes = _merged_classes(study, config.classes, network.outputs, in_file or [])
    else:
        classes = _listed_classes(study, config.classes, in_file or [])
        if len(classes) != network.outputs:
            raise InputError(
                f"the network has {network.outputs} outputs for {len(classes)} classes; "
                f"give the outputs of each under network.classes, as in {{{study.classes[0]}: [0-2, 7], …}}"
            )
    if len(classes) == len(study.classes):
        return network, classes
    return MergedNetwork(network, classes), list(range(len(study.classes)))


def _listed_classes(study: Study, listed: list[str] | None, in_file: Sequence[str]) -> list[int]:
    """The class of each output: as the study says, or else as the network's file does."""
    stated = [study.classes.index(name) for name in listed or study.classes]
    ours, theirs = [folded(name) for name in study.classes], [folded(name) for name in in_file]
    if sorted(theirs) == sorted(ours):
        order = [ours.index(name) for name in theirs]
        if listed and order != stated:
            raise InputError(f"its outputs stand for {', '.join(in_file)}, and network.classes gives another order")
        return order
    if not listed and not all(name.lstrip("-").isdigit() for name in theirs):
        raise InputError(
            f"its outputs stand for {', '.join(in_file)}; list the study's names for those under network.classes"
        )
    return stated


def _merged_classes(study: Study, members: dict[str, list[str]], outputs: int, in_file: Sequence[str]) -> list[int]:
    """The class of each output, or -1. A member is a number from 0, a range, a name in the file, or `rest`."""
    classes, names = np.full(outputs, -1), [folded(name) for name in in_file] if len(in_file) == outputs else []
    entries = [(name, member) for name, listed in members.items() for member in listed]
    if sum(member == "rest" for _, member in entries) > 1:
        raise InputError("network.classes: only one class can take the rest")
    for name, member in sorted(entries, key=lambda entry: entry[1] == "rest"):
        if member == "rest":
            chosen = np.flatnonzero(classes < 0)
        elif span := re.fullmatch(r"(\d{1,9})(?: *[-–] *(\d{1,9}))?", member, re.ASCII):
            first, last = int(span[1]), int(span[2] or span[1])
            if not first <= last < outputs:
                raise InputError(f"network.classes.{name}: '{member}' is not among the outputs 0 to {outputs - 1}")
            chosen = np.arange(first, last + 1)
        elif not len(chosen := np.flatnonzero([one == folded(member) for one in names])):
            known = suggest(member, in_file) or "; the file names none, so give their numbers"
            raise InputError(f"network.classes.{name}: there is no output '{member}'{known}")
        for taken in chosen[~np.isin(classes[chosen], (-1, study.classes.index(name)))][:1]:
            raise InputError(f"network.classes: output {taken} is both {study.classes[classes[taken]]} and {name}")
        classes[chosen] = study.classes.index(name)
    for number, name in enumerate(study.classes):
        if number not in classes:
            raise InputError(f"network.classes.{name}: has no output")
    if ignored := np.count_nonzero(classes < 0):
        log.info(f"network.classes: {ignored} of the {outputs} outputs are in no class, and are ignored")
    return list(classes.tolist())


_SAMPLE_INPUTS, _SAMPLE_VALUES = 512, 4_000_000
_CLEARLY_SMOOTHER = 0.8


def _sample_size(shape: tuple[int, ...]) -> int:
    return int(np.clip(_SAMPLE_VALUES // max(math.prod(shape), 1), 16, _SAMPLE_INPUTS))


def _spread_sample(data: Dataset) -> list[Array]:
    """Evenly spaced observations from the whole set, which may be sorted by class, in a batch for each shape."""
    kept: dict[tuple[int, ...], list[Array]] = {}
    done = step = 0
    for batch in data.batches():
        if not step:
            step = math.ceil(len(data.labels) / _sample_size(batch.shape[1:]))
        if len(chosen := batch[-done % step :: step]):
            kept.setdefault(batch.shape[1:], []).append(chosen.copy())
        done += len(batch)
    return [np.concatenate(batches) for batches in kept.values()]


def _input_shape(declared: tuple[int | None, ...], given: tuple[int, ...], config: NetworkConfig) -> tuple[int, ...]:
    """The network's input shape, with the sizes that its file leaves open taken from an observation's."""
    if None not in declared:
        return tuple(size for size in declared if size)
    if resize := _resize(config, None):
        given = (*resize.crop, next((size for size in declared if size and size <= MAX_CHANNELS), _channels(given)))
    with_channels = given if len(given) == len(declared) else (*given, 1)
    channels_moved = (with_channels[-1], *with_channels[:-1])
    layouts = [channels_moved] if config.channels_first and given[-1] <= MAX_CHANNELS else []
    for shape in (*layouts, with_channels, channels_moved, given[:-1] if given[-1] == 1 else given):
        if len(shape) == len(declared) and all(size in (None, one) for size, one in zip(declared, shape, strict=True)):
            return shape
    raise InputError(f"wrong shape: the network takes {declared}, and got {given}")


def _channels(image: tuple[int, ...]) -> int:
    return min(image) if len(image) == 3 else 1


def _has_channels_first(config: NetworkConfig, shape: tuple[int, ...]) -> bool:
    scaling = _scaling(config)
    looks_so = len(shape) == 3 and shape[0] <= MAX_CHANNELS < shape[2]
    return config.channels_first or (looks_so and {len(scaling.scale), len(scaling.offset)} <= {1, shape[0]})


def _resize(config: NetworkConfig, image: tuple[int, ...] | None) -> Resize | None:
    """`image` is the network's height, width and channels, if they are known. It is the default crop."""
    stated = config.crop or config.resize
    if not stated:
        return None
    crop = [stated[0], stated[-1]]
    if image is not None:
        if len(image) not in (2, 3) or (config.crop and crop != list(image[:2])):
            key = "crop" if config.crop else "resize"
            raise InputError(f"network.{key} does not fit the network's input of {'×'.join(map(str, image))}")
        crop = list(image[:2])
    return Resize(config.resize or [], crop, config.interpolation)


def _normalises_unit_range(config: NetworkConfig) -> bool:
    """Whether `mean` and `std` are given, and are those of values from 0 to 1."""
    is_given = config.mean != [0.0] or config.std != [1.0]
    return is_given and config.offset == [0.0] and max(*config.mean, *config.std) <= 1


def _scaling(config: NetworkConfig, channels_first: bool | None = None, white: float = 1.0) -> Preprocessing:
    """(observation × scale + offset - mean) / std, as one scale and offset. `white` gives the default scale."""
    scale = config.scale or [1 / white if _normalises_unit_range(config) else 1.0]
    if len({len(values) for values in (scale, config.offset, config.mean, config.std)} - {1}) > 1:
        raise InputError("network: scale, offset, mean and std take one number, or one for each feature or channel")
    offset = np.subtract(config.offset, config.mean) / config.std
    first = config.channels_first if channels_first is None else channels_first
    return Preprocessing(np.divide(scale, config.std).tolist(), offset.tolist(), first)


def _preprocessing(
    config: NetworkConfig, shape: tuple[int, ...], data: Dataset, sample: list[Array], channels_first: bool
) -> tuple[Preprocessing, PixelFormat | None]:
    """For a network with an input of `shape`, and the format of the data's images if it takes any."""
    # Image files are decoded to RGB. Arrays are taken to be as the network wants them.
    layout = Preprocessing(
        channels_first=channels_first, reverse_channels=config.colours == "bgr" and data.path.is_dir()
    )
    image = layout.observation_shape(shape)
    layout = dataclasses.replace(layout, resize=_resize(config, image))
    if sample[0].shape[1:] == (math.prod(shape),) and len(shape) > 1 and image[-1] > 1:
        layout = dataclasses.replace(layout, planar_rows=_rows_are_planar(config, layout, image, data, sample[0]))
    pixels = _pixel_format(config, layout, shape, data)
    black, white = (pixels and pixels.levels) or (0, 1)
    if config.scale is None and _normalises_unit_range(config) and pixels and not pixels.levels and pixels.range[1] > 2:
        raise InputError(f"network.mean and std are for values from 0 to 1, and it holds {pixels}; give network.scale")
    scaling = _scaling(config, white=white if black == 0 else 1)
    preprocessing = dataclasses.replace(layout, scale=scaling.scale, offset=scaling.offset)
    preprocessing.check(shape)
    return preprocessing, pixels


def _rows_are_planar(
    config: NetworkConfig, preprocessing: Preprocessing, image: tuple[int, ...], data: Dataset, rows: Array
) -> bool:
    """Whether a row holds one whole channel after another, rather than one whole pixel after another."""
    if config.rows:
        return config.rows == "planar"
    seem_planar = _seem_planar(rows, image)
    question = (
        "a row can hold one channel after another (`network.rows: planar`) "
        "or all channels of one pixel after another (`network.rows: interleaved`)"
    )
    if config.channels_first:
        # The network's order and a camera's differ, and either may have been flattened.
        if seem_planar is None:
            raise InputError(f"{question}, and the values do not show which; say it in the study")
        log.warning(f"{data.path}: {question}; by their values these are {'planar' if seem_planar else 'interleaved'}")
        return seem_planar
    if _is_image(image) and seem_planar not in (None, preprocessing.channels_first):
        log.warning(f"{data.path}: {question}; these are read in the network's order, but look like the other")
    return preprocessing.channels_first


def _seem_planar(rows: Array, image: tuple[int, ...]) -> bool | None:
    """Whether the planar reading gives the smoother image. None if neither is clearly smoother."""
    centred = rows - rows.mean(axis=0)
    interleaved, planar = centred.reshape(-1, *image), centred.reshape(-1, image[-1], *image[:-1])
    if image[0] < 2:
        return None
    as_interleaved, as_planar = (
        np.square(np.diff(interleaved, axis=1)).mean(),
        np.square(np.diff(planar, axis=2)).mean(),
    )
    if min(as_interleaved, as_planar) >= _CLEARLY_SMOOTHER * max(as_interleaved, as_planar):
        return None
    return bool(as_planar < as_interleaved)


def _is_image(shape: tuple[int, ...]) -> bool:
    return len(shape) == 3 and min(shape[:2]) > 1 and shape[2] <= MAX_CHANNELS


def _pixel_format(
    config: NetworkConfig, preprocessing: Preprocessing, shape: tuple[int, ...], data: Dataset
) -> PixelFormat | None:
    """The format of the data's images, or None if the inputs are not images."""
    observed = preprocessing.observation_shape(shape)
    image = (*observed, 1) if len(observed) == 2 else observed
    if not _is_image(image):
        return None
    images = (preprocessing.images(batch, shape) for batch in data.batches())
    order = "rgb" if preprocessing.reverse_channels else config.colours
    pixels = PixelFormat.measure(images, order=order, levels=config.pixel_range)
    # With no axis for channels, it may as well be a signal over time, unless its values are those of an image.
    return pixels if len(observed) == 3 or pixels.levels or data.path.is_dir() or preprocessing.resize else None
