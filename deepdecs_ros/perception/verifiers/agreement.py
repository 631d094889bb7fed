"""Small changes to an input that should leave its class as it is."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError, suggest
from deepdecs_ros.perception.network import Network
from deepdecs_ros.perception.verifiers.base import Background, Learnt, Verifier

_NOISE_DIRECTIONS = 4


class Agreement(Verifier):
    """The share of slightly changed copies of the input that get the same class."""

    needs_input = True
    _FOR_PICTURES = ("shift", "flip", "brightness")

    def __init__(
        self,
        network: Network,
        thresholds: Sequence[float],
        *,
        learnt: Learnt,
        changes: Sequence[str] | str | None = None,
        shift: int = 1,
        brightness: float = 0.1,
        noise: float = 0.05,
    ) -> None:
        super().__init__(network, thresholds)
        if max(thresholds, default=0) > 1:
            raise InputError("an agreement threshold is a share of the copies, so it is at most 1")
        if not (isinstance(shift, int) and shift > 0 and 0 < brightness < 1 and noise > 0):
            raise InputError("shift is a whole number of pixels, brightness lies between 0 and 1, and noise above 0")
        self._network, self._changes = network, self._chosen(changes, pictures="axes" in learnt)
        self._makers: dict[str, Callable[[Array], Iterator[Array]]] = {
            "shift": lambda inputs: shifted(inputs, learnt["axes"].tolist(), shift),
            "flip": lambda inputs: iter([np.flip(inputs, learnt["axes"][-1])]),
            "brightness": lambda inputs: relit(inputs, learnt["black"], learnt["white"], brightness),
            "noise": lambda inputs: jittered(inputs, learnt["spread"], noise),
        }

    @classmethod
    def _chosen(cls, changes: Sequence[str] | str | None, *, pictures: bool) -> Sequence[str]:
        if not changes:
            return cls._FOR_PICTURES if pictures else ["noise"]
        names, known = [changes] if isinstance(changes, str) else changes, [*cls._FOR_PICTURES, "noise"]
        for name in names:
            if name not in known:
                raise InputError(f"there is no change '{name}'{suggest(str(name), known)}")
            if name in cls._FOR_PICTURES and not pictures:
                raise InputError(f"'{name}' changes a picture, and the inputs are none")
        return names

    @classmethod
    def learn(cls, background: Background, options: Mapping[str, Any]) -> Learnt:
        """Where a picture's axes lie and what its shades become after scaling; for noise, each value's spread."""
        learnt, pixels, shape = {}, background.pixels, background.network.input_shape
        if pixels:
            channels_first = background.preprocessing.channels_first
            learnt["axes"] = np.array([2, 3] if channels_first else [1, 2])
            shades = np.multiply.outer(pixels.levels or [0, 1e30], np.ones(math.prod(shape)))
            # All pixels of a shade are alike, so one of them will do.
            corner = np.s_[:, :, :1, :1] if channels_first else np.s_[:, :1, :1]
            learnt["black"], learnt["white"] = background.preprocessing.apply(shades, shape)[corner]
        if "noise" in cls._chosen(options.get("changes"), pictures=pixels is not None):
            if not len(background.labels):
                raise InputError("noise is scaled to the spread of data.calibration, and the study has none")
            mean = sum(batch.sum(axis=0) for batch in background.inputs()) / len(background.labels)
            squares = sum(np.square(batch - mean).sum(axis=0) for batch in background.inputs())
            learnt["spread"] = np.sqrt(squares / len(background.labels))
        return learnt

    def score(self, inputs: Array, logits: Array) -> Array:
        network, winners = self._network, logits.argmax(axis=1)
        copies = (network.nearest_inputs(copy) for change in self._changes for copy in self._makers[change](inputs))
        return np.asarray(np.mean([network(copy).argmax(axis=1) == winners for copy in copies], axis=0))


def shifted(pictures: Array, axes: list[int], pixels: int) -> Iterator[Array]:
    """Moved each way along each axis. The edge is repeated into the gap."""
    for axis in axes:
        places = np.arange(pictures.shape[axis])
        for step in (pixels, -pixels):
            yield pictures.take(places + step, axis=axis, mode="clip")


def relit(pictures: Array, black: Array, white: Array, share: float) -> Iterator[Array]:
    """Brighter and darker by a share, and never past white. `black` and `white` are inputs of those shades."""
    limit = np.abs(white - black)
    for gain in (1 + share, 1 - share):
        yield black + np.clip((pictures - black) * gain, -limit, limit)


def jittered(inputs: Array, spread: Array, share: float) -> Iterator[Array]:
    """Each value up or down by a share of its spread, in a few patterns that are always the same."""
    # Unlike NumPy's newer generators, this one's stream is frozen, so the robot gets the patterns that were measured.
    signs = np.random.RandomState(0).choice([-1.0, 1.0], (_NOISE_DIRECTIONS, *spread.shape))
    for step in signs * spread * share:
        yield inputs + step
        yield inputs - step
