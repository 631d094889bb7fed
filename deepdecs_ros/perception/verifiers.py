"""Runtime verifiers. Each scores a prediction, and its grade is the number of thresholds that the score reaches."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from importlib import metadata
from typing import Any, ClassVar

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError, suggest
from deepdecs_ros.perception.calibration import confidence
from deepdecs_ros.perception.images import PixelFormat
from deepdecs_ros.perception.lipschitz import ROUNDING, margin_bounds, value_bounds
from deepdecs_ros.perception.local_bounds import GradientBounds, LinearBounds
from deepdecs_ros.perception.network import LayerNetwork, Network, class_maxima, unmerged
from deepdecs_ros.perception.preprocessing import Preprocessing
from deepdecs_ros.perception.primitive_network import PrimitiveNetwork

#: Named arrays that a verifier works out once, and that the bundle carries to the robot.
Learnt = Mapping[str, Array]


@dataclass(frozen=True)
class Background:
    """What a verifier may learn from. The test set is never part of it."""

    network: Network
    preprocessing: Preprocessing
    pixels: PixelFormat | None
    #: For each calibration input, the network's output that stands for its class; empty with no calibration set.
    labels: Array
    #: Gives the scaled calibration inputs, in batches (n, *shape).
    inputs: Callable[[], Iterator[Array]]


class Verifier:
    """Subclass this, write `score`, and register the class under the entry point group `deepdecs.verifiers`.

    A study's `options` arrive as keyword arguments of the constructor.
    """

    needs_input: ClassVar[bool] = False
    #: False if the score depends on the thresholds, so that they cannot be tuned.
    tunable: ClassVar[bool] = True
    #: A doubt that must be shown wherever this verifier's outcome is.
    caveat: str = ""

    def __init__(self, network: Network, thresholds: Sequence[float]) -> None:
        self.thresholds = np.array(sorted(thresholds), dtype=float)

    @classmethod
    def learn(cls, background: Background, options: Mapping[str, Any]) -> Learnt:
        """Called once, when a study is quantified. Any arrays reach the constructor as the keyword `learnt`."""
        return {}

    def score(self, inputs: Array, logits: Array) -> Array:
        """(n,), higher for more trust. Inputs are scaled, (n, *shape), and empty unless `needs_input`."""
        raise NotImplementedError

    def grade(self, inputs: Array, logits: Array) -> Array:
        """(n,) integers from 0 to the number of thresholds."""
        scores = np.asarray(self.score(inputs if self.needs_input else np.zeros((len(logits), 0)), logits), dtype=float)
        if scores.shape != (len(logits),) or np.isnan(scores).any():
            raise InputError(f"{type(self).__name__} must give one score, not NaN, for each input")
        return np.searchsorted(self.thresholds, scores, side="right")


class Confidence(Verifier):
    """The top softmax score after temperature scaling."""

    def __init__(self, network: Network, thresholds: Sequence[float], *, temperature: float) -> None:
        super().__init__(network, thresholds)
        if not temperature > 0 or not all(0 <= threshold <= 1 for threshold in thresholds):
            raise InputError("a confidence threshold lies from 0 to 1, and the temperature above 0")
        self.temperature = temperature

    def score(self, inputs: Array, logits: Array) -> Array:
        return confidence(logits, self.temperature)


class Margin(Verifier):
    """The gap between the two largest logits."""

    def score(self, inputs: Array, logits: Array) -> Array:
        ranked = np.sort(logits, axis=1)
        return np.asarray(ranked[:, -1] - ranked[:, -2])


class Conformal(Verifier):
    """Split conformal prediction for each class (Vovk, 2012; Sadinle et al., 2019). Thresholds are coverages.

    At coverage c, the prediction set holds an input's true class with probability at least c, whichever class that is,
    if the input is exchangeable with that class's calibration inputs. The grade is the number of coverages at which
    the set is the predicted class alone, so at most 1 - c of a class's inputs are misclassified and pass.
    """

    tunable = False

    def __init__(self, network: Network, thresholds: Sequence[float], *, learnt: Learnt | None = None) -> None:
        super().__init__(network, thresholds)
        if not learnt:
            raise InputError("it needs labelled inputs under data.calibration")
        if not all(0 < coverage < 1 for coverage in thresholds):
            raise InputError("a conformal threshold is a coverage, above 0 and below 1")
        self._calibration = [np.sort(learnt["scores"][learnt["classes"] == one]) for one in range(network.outputs)]
        fewest, coverage = min(map(len, self._calibration)), max(thresholds, default=0)
        needed = math.ceil(coverage / (1 - coverage) - 1e-9)
        if fewest < needed:
            raise InputError(
                f"a coverage of {coverage:g} needs {needed} inputs of each class in data.calibration, "
                f"and one class has {fewest}"
            )

    @classmethod
    def learn(cls, background: Background, options: Mapping[str, Any]) -> Learnt:
        labels = background.labels
        if not len(labels):
            return {}
        scores = np.concatenate([_log_odds(background.network(batch)) for batch in background.inputs()])
        return {"scores": scores[np.arange(len(labels)), labels], "classes": labels}

    def prediction_sets(self, logits: Array, coverage: float) -> Array:
        """(n, K) bool: the classes whose conformal p-value is above 1 - coverage."""
        by_class = zip(self._calibration, _log_odds(logits).T, strict=True)
        p_values = [(np.searchsorted(known, scores, side="right") + 1) / (len(known) + 1) for known, scores in by_class]
        return np.column_stack(p_values) > 1 - coverage + 1e-12

    def score(self, inputs: Array, logits: Array) -> Array:
        predicted = np.eye(logits.shape[1], dtype=bool)[logits.argmax(axis=1)]
        alone = [(self.prediction_sets(logits, coverage) == predicted).all(axis=1) for coverage in self.thresholds]
        return np.append(0, self.thresholds)[np.sum(alone, axis=0)]


def _log_odds(logits: Array) -> Array:
    """(n, K), in the order of the softmax probabilities, which would round to 1."""
    others = np.where(np.eye(logits.shape[1], dtype=bool), -np.inf, logits[:, None])
    return np.asarray(logits - np.logaddexp.reduce(others, axis=2))


_QUICK_WIDTH = 512


class GloRo(Verifier):
    """The ℓ2 radius within which a global Lipschitz bound rules out another class. Thresholds are values of ε."""

    def __init__(
        self,
        network: Network,
        thresholds: Sequence[float],
        *,
        unproven_bound: float | None = None,
        learnt: Learnt | None = None,
    ) -> None:
        super().__init__(network, thresholds)
        self._rounding = network.rounding if unproven_bound is None else ROUNDING
        if unproven_bound is None:
            self.bounds = learnt["bounds"] if learnt else _class_margin_bounds(network)
        elif unproven_bound > 0:
            self.bounds = np.full((network.outputs, network.outputs), float(unproven_bound))
            self.caveat = f"unproven Lipschitz bound {unproven_bound:g}"
        else:
            raise InputError("unproven_bound must be above 0")

    @classmethod
    def learn(cls, background: Background, options: Mapping[str, Any]) -> Learnt:
        proven = options.get("unproven_bound") is None
        return {"bounds": _class_margin_bounds(background.network)} if proven else {}

    def score(self, inputs: Array, logits: Array) -> Array:
        rows, winners = np.arange(len(logits)), logits.argmax(axis=1)
        slack = self._rounding * (1 + np.abs(logits).max(axis=1, keepdims=True))
        radii = (logits[rows, winners, None] - logits - slack) / np.maximum(self.bounds[winners], 1e-100)
        radii[rows, winners] = np.inf
        return np.asarray(radii.min(axis=1))


def _class_margin_bounds(network: Network) -> Array:
    """(K, K). A difference of two maxima changes no faster than the fastest difference of two of their members."""
    inner, classes = unmerged(network)
    return class_maxima(class_maxima(margin_bounds(inner.layers_for("GloRo")), classes).T, classes).T


class PositionGloRo(Verifier):
    """GloRo for a mobile robot: the position error, in metres, that cannot change the class. Thresholds are metres."""

    needs_input = True

    def __init__(self, network: Network, thresholds: Sequence[float], *, learnt: Learnt) -> None:
        super().__init__(network, thresholds)
        if not isinstance(network, PrimitiveNetwork):
            raise InputError("it is for a mobile robot's network; use gloro")
        self._network, self._bound = network, max(float(learnt["log_risk_bound"][0]), 1e-100)

    def score(self, inputs: Array, logits: Array) -> Array:
        return (self._network.log_risk_margins(inputs) - self._network.rounding) / self._bound


class LocalRobustness(Verifier):
    """The largest of the thresholds, values of ε, at which bounds around this very input rule out another class."""

    needs_input = True
    tunable = False

    def __init__(
        self, network: Network, thresholds: Sequence[float], *, quick: bool = False, learnt: Learnt | None = None
    ) -> None:
        """Linear bounds are the tighter, but their cost grows with the cube of the widest layer. So on a wide network
        gradient bounds go first, and on a very wide one, or if `quick`, they are all that is tried.
        """
        super().__init__(network, thresholds)
        if any(threshold <= 0 for threshold in thresholds):
            raise InputError("ε must be above 0")
        self._layers = layers = self._layers_of(network)
        self._classes = unmerged(network)[1]
        self._methods: list[LinearBounds | GradientBounds] = []
        if LinearBounds.takes(layers) and not quick:
            self._methods.append(LinearBounds(layers))
        if learnt or not self._methods:
            stretches = learnt["stretches"] if learnt else value_bounds(layers, len(layers.layers))
            self._methods.insert(0, GradientBounds(layers, stretches))

    @classmethod
    def learn(cls, background: Background, options: Mapping[str, Any]) -> Learnt:
        """What gradient bounds need, unless linear bounds are quick enough by themselves."""
        layers = cls._layers_of(background.network)
        is_narrow = LinearBounds.takes(layers) and max(map(math.prod, layers.shapes)) <= _QUICK_WIDTH
        return {} if is_narrow and not options.get("quick") else {"stretches": value_bounds(layers, len(layers.layers))}

    @staticmethod
    def _layers_of(network: Network) -> LayerNetwork:
        network = unmerged(network)[0]
        layers = network.layers_for("the local certificate")
        if layers is not network:
            raise InputError("the local certificate runs the layers in NumPy, so it cannot go with `engine: native`")
        GradientBounds.check(layers)
        return layers

    def score(self, inputs: Array, logits: Array) -> Array:
        radii, winners, left = np.zeros(len(logits)), logits.argmax(axis=1), np.arange(len(logits))
        is_own = self._classes == winners[:, None]
        others = ~is_own & (self._classes >= 0)
        if len(self._classes) > logits.shape[1]:  # the class holds if its top output beats all other classes' outputs
            winners = np.where(is_own, self._layers(inputs), -np.inf).argmax(axis=1)
        for radius in self.thresholds:
            holds = np.zeros(len(left), dtype=bool)
            for method in self._methods:
                if not holds.all():
                    rest = left[~holds]
                    holds[~holds] = method.certify(inputs[rest], winners[rest], others[rest], radius)
            left = left[holds]
            radii[left] = radius
        return radii


_NOISE_DIRECTIONS = 4


class Agreement(Verifier):
    """The share of slightly changed copies of the input that get the same class."""

    needs_input = True
    _FOR_IMAGES = ("shift", "flip", "brightness")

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
        self._network, self._changes = network, self._chosen(changes, images="axes" in learnt)
        self._augmentations: dict[str, Callable[[Array], Iterator[Array]]] = {
            "shift": lambda inputs: _shifted(inputs, learnt["axes"].tolist(), shift),
            "flip": lambda inputs: iter([np.flip(inputs, learnt["axes"][-1])]),
            "brightness": lambda inputs: _brightened(inputs, learnt["black"], learnt["white"], brightness),
            "noise": lambda inputs: _with_noise(inputs, learnt["spread"], noise),
        }

    @classmethod
    def _chosen(cls, changes: Sequence[str] | str | None, *, images: bool) -> Sequence[str]:
        if not changes:
            return cls._FOR_IMAGES if images else ["noise"]
        names, known = [changes] if isinstance(changes, str) else changes, [*cls._FOR_IMAGES, "noise"]
        for name in names:
            if name not in known:
                raise InputError(f"there is no change '{name}'{suggest(str(name), known)}")
            if name in cls._FOR_IMAGES and not images:
                raise InputError(f"'{name}' changes an image, and the inputs are none")
        return names

    @classmethod
    def learn(cls, background: Background, options: Mapping[str, Any]) -> Learnt:
        """Where an image's axes lie and what its shades become after scaling; for noise, each value's spread."""
        learnt, pixels, shape = {}, background.pixels, background.network.input_shape
        if pixels:
            channels_first = background.preprocessing.channels_first
            learnt["axes"] = np.array([2, 3] if channels_first else [1, 2])
            ones = np.ones(background.preprocessing.observation_shape(shape))
            shades = np.multiply.outer(pixels.levels or [0, 1e30], ones)
            # All pixels of a shade are alike, so one of them will do.
            corner = np.s_[:, :, :1, :1] if channels_first else np.s_[:, :1, :1]
            learnt["black"], learnt["white"] = background.preprocessing.scaled(shades)[corner]
        if "noise" in cls._chosen(options.get("changes"), images=pixels is not None):
            if not len(background.labels):
                raise InputError("noise is scaled to the spread of data.calibration, and the study has none")
            mean = sum(batch.sum(axis=0) for batch in background.inputs()) / len(background.labels)
            squares = sum(np.square(batch - mean).sum(axis=0) for batch in background.inputs())
            learnt["spread"] = np.sqrt(squares / len(background.labels))
        return learnt

    def score(self, inputs: Array, logits: Array) -> Array:
        network, winners = self._network, logits.argmax(axis=1)
        copies = (
            network.nearest_inputs(copy) for change in self._changes for copy in self._augmentations[change](inputs)
        )
        return np.asarray(np.mean([network(copy).argmax(axis=1) == winners for copy in copies], axis=0))


def _shifted(images: Array, axes: list[int], pixels: int) -> Iterator[Array]:
    """Moved each way along each axis. The edge is repeated into the gap."""
    for axis in axes:
        places = np.arange(images.shape[axis])
        for step in (pixels, -pixels):
            yield images.take(places + step, axis=axis, mode="clip")


def _brightened(images: Array, black: Array, white: Array, share: float) -> Iterator[Array]:
    """Brighter and darker by a share, and never past white. `black` and `white` are inputs of those shades."""
    limit = np.abs(white - black)
    for gain in (1 + share, 1 - share):
        yield black + np.clip((images - black) * gain, -limit, limit)


def _with_noise(inputs: Array, spread: Array, share: float) -> Iterator[Array]:
    """Each value up or down by a share of its spread, in a few patterns that are always the same."""
    # Unlike NumPy's newer generators, this one's stream is frozen, so the robot gets the patterns that were measured.
    signs = np.random.RandomState(0).choice([-1.0, 1.0], (_NOISE_DIRECTIONS, *spread.shape))
    for step in signs * spread * share:
        yield inputs + step
        yield inputs - step


_MOST_EXAMPLES = 4000
_MOST_VALUES = 4_000_000
_FEWEST_OF_A_CLASS = 20
_PAIRS_PER_BATCH = 2_000_000


class Distance(Verifier):
    """How near the last hidden layer is to those of the calibration inputs of the predicted class.

    This detects out-of-distribution inputs (Sun et al., 2022). The distance to the nearest neighbour is ranked among
    those inputs' own, so a threshold of 0.05 passes about 95 % of in-distribution inputs.
    """

    needs_input = True

    def __init__(self, network: Network, thresholds: Sequence[float], *, learnt: Learnt) -> None:
        super().__init__(network, thresholds)
        if max(thresholds, default=0) > 1:
            raise InputError("a distance threshold is a share of the calibration set, so it is at most 1")
        self._network, self._neighbours = network, Neighbours(learnt["examples"], learnt["classes"])

    @classmethod
    def learn(cls, background: Background, options: Mapping[str, Any]) -> Learnt:
        network, labels = background.network, background.labels
        if np.bincount(labels, minlength=network.outputs).min() < 2:
            raise InputError("it needs data.calibration, with at least two inputs of each class")
        chosen = chosen_examples(labels, network.hidden(np.zeros((1, *network.input_shape))).shape[1])
        examples, done = [], 0
        for batch in background.inputs():
            kept = batch[chosen[done : done + len(batch)]]
            examples += [network.hidden(kept).astype(np.float32)] if len(kept) else []
            done += len(batch)
        return {"examples": np.concatenate(examples), "classes": labels[chosen]}

    def score(self, inputs: Array, logits: Array) -> Array:
        return self._neighbours.typicality(self._network.hidden(inputs), logits.argmax(axis=1))


def chosen_examples(classes: Array, width: int) -> Array:
    """(n,) bool: evenly spaced members of each class, as many as a robot can hold and search."""
    present = np.unique(classes)
    allowed = max(min(_MOST_EXAMPLES, _MOST_VALUES // width) // len(present), _FEWEST_OF_A_CLASS)
    chosen = np.zeros(len(classes), dtype=bool)
    for one in present:
        members = np.flatnonzero(classes == one)
        chosen[members[np.linspace(0, len(members) - 1, min(allowed, len(members))).astype(int)]] = True
    return chosen


class Neighbours:
    """`examples` is (n, width) and `classes` (n,). Every class has at least two."""

    def __init__(self, examples: Array, classes: Array) -> None:
        self._examples = [examples[classes == one].astype(float) for one in range(classes.max() + 1)]
        self._usual = [np.sort(_nearest(members, members)) for members in self._examples]

    def typicality(self, points: Array, classes: Array) -> Array:
        """(n,): the share of a class's examples that lie at least as far from their neighbours as each point does."""
        shares = np.zeros(len(points))
        for one in np.unique(classes):
            distances = _nearest(points[classes == one].astype(np.float32).astype(float), self._examples[one])
            # A hair less, so that rounding cannot decide a tie.
            nearer = np.searchsorted(self._usual[one], distances * (1 - 1e-6))
            shares[classes == one] = 1 - nearer / len(self._usual[one])
        return shares


def _nearest(points: Array, examples: Array) -> Array:
    """(n,) squared distances. A point that is an example is not its own neighbour, or tuning would be misled."""
    found, norms = [], np.square(examples).sum(axis=1)
    size = max(1, _PAIRS_PER_BATCH // len(examples))
    for batch in (points[start : start + size] for start in range(0, len(points), size)):
        own_norms = np.square(batch).sum(axis=1, keepdims=True)
        two = np.partition(own_norms - 2 * batch @ examples.T + norms, 1, axis=1)[:, :2]
        two[two <= 1e-12 * own_norms] = 0
        found.append(np.where(two[:, 0] > 0, two[:, 0], two[:, 1]))
    return np.concatenate(found)


ENTRY_POINT_GROUP = "deepdecs.verifiers"
_BUILT_IN: dict[str, type[Verifier]] = {
    "confidence": Confidence,
    "margin": Margin,
    "conformal": Conformal,
    "gloro": GloRo,
    "position_gloro": PositionGloRo,
    "local": LocalRobustness,
    "agreement": Agreement,
    "distance": Distance,
}


def verifier_class(kind: str) -> type[Verifier]:
    """A built-in verifier, or one that an installed package registers. A file can name a kind, never supply one."""
    if kind in _BUILT_IN:
        return _BUILT_IN[kind]
    installed = metadata.entry_points(group=ENTRY_POINT_GROUP)
    if kind not in installed.names:
        raise InputError(f"no verifier of kind '{kind}' is installed{suggest(kind, [*_BUILT_IN, *installed.names])}")
    return installed[kind].load()  # type: ignore[no-any-return]


def make_verifier(
    kind: str, network: Network, thresholds: Sequence[float], options: dict[str, Any], learnt: Learnt | None = None
) -> Verifier:
    """`learnt` is what the class's `learn` gave."""
    factory = verifier_class(kind)
    if "learnt" in options:
        raise InputError("'learnt' is no option: a verifier works that out itself")
    try:
        return factory(network, thresholds, **options, **({"learnt": learnt} if learnt else {}))
    except TypeError as error:
        raise InputError(f"the options do not suit a '{kind}' verifier: {error}") from None
