"""Online verifiers: each scores a prediction, and its grade is the number of thresholds that the score reaches."""

from collections.abc import Sequence
from importlib import metadata
from typing import Any

from deepdecs_ros.errors import InputError, suggest
from deepdecs_ros.perception.network import Network
from deepdecs_ros.perception.verifiers.agreement import Agreement
from deepdecs_ros.perception.verifiers.base import Background, Learnt, Verifier
from deepdecs_ros.perception.verifiers.certificates import GloRo, LocalRobustness
from deepdecs_ros.perception.verifiers.distance import Distance
from deepdecs_ros.perception.verifiers.sureness import Confidence, Margin

__all__ = ["Background", "Learnt", "Verifier", "make_verifier", "verifier_class"]

ENTRY_POINT_GROUP = "deepdecs.verifiers"
_BUILT_IN: dict[str, type[Verifier]] = {
    "confidence": Confidence,
    "margin": Margin,
    "gloro": GloRo,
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
