"""What the toolkit asks of a network file, whatever its format."""

from collections.abc import Sequence
from enum import Enum
from typing import ClassVar

from deepdecs_ros.arrays import Array
from deepdecs_ros.perception.engines import EngineNetwork
from deepdecs_ros.perception.network import LayerNetwork


class Unreadable(Exception):
    """Only the network's own framework can run it. The message names the layer."""


class LastLayer(Enum):
    """What the graph does last to the scores."""

    SOFTMAX = "softmax"  # it is cut off where that is possible, because the verifiers work on logits
    SIGMOID = "sigmoid"
    UNBOUNDED = "unbounded"  # a layer with weights, or a ReLU
    UNKNOWN = "unknown"


class NetworkFile:
    """A parsed file, which can be run in two ways. Both give the scores as they are: their form is judged later."""

    #: From this many multiplications for one input, the framework's speed is worth having it on the robot.
    heavy: ClassVar[int]
    #: Whether a file that the framework refuses is surely at fault, rather than made by another of its versions.
    framework_reads_all: ClassVar[bool]

    declared_shape: tuple[int | None, ...]  # of one input; None where any size will do
    ending: LastLayer
    class_names: Sequence[str] | None = None  # of the outputs, if the graph says
    noted_names: Sequence[str] | None = None  # likewise, if a note beside the graph does

    def layers(self, shape: tuple[int, ...]) -> LayerNetwork:
        """Our own reading, for inputs of `shape`. Raises Unreadable for anything that would take a guess."""
        raise NotImplementedError

    def engine(self, shape: tuple[int, ...]) -> EngineNetwork:
        """The framework's reading."""
        raise NotImplementedError

    def own_predictions(self, inputs: Array) -> Array | None:
        """(n,) numbers of outputs, if the file also gives a predicted class beside its scores."""
        return None
