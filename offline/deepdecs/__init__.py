"""The offline toolkit of DeepDECS for ROS 2. The names below are its public API; docs/commands.md describes them."""

from typing import TYPE_CHECKING, Any

from deepdecs_ros import __version__
from deepdecs_ros.errors import DeepDecsError, InfeasibleError, InputError, MismatchError, MissingExtraError

if TYPE_CHECKING:
    from deepdecs.design.without_study import augment, synthesise
    from deepdecs.files.tracks.options import TrackOptions
    from deepdecs.model.queries.check import check
    from deepdecs.pipeline.driving import simulate_bundle, validate_bundle
    from deepdecs.pipeline.runner import Pipeline
    from deepdecs.study.starter import init
    from deepdecs.synthesis.results.front import Front

# Imported on first use, so that `deepdecs --help` answers at once.
_HOMES = {
    "Front": "synthesis.results.front",
    "Pipeline": "pipeline.runner",
    "augment": "design.without_study",
    "check": "model.queries.check",
    "init": "study.starter",
    "simulate_bundle": "pipeline.driving",
    "synthesise": "design.without_study",
    "validate_bundle": "pipeline.driving",
    "TrackOptions": "files.tracks.options",
}
__all__ = [
    "DeepDecsError",
    "Front",
    "InfeasibleError",
    "InputError",
    "MismatchError",
    "MissingExtraError",
    "Pipeline",
    "TrackOptions",
    "__version__",
    "augment",
    "check",
    "init",
    "simulate_bundle",
    "synthesise",
    "validate_bundle",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'deepdecs' has no attribute '{name}'")
    from deepdecs_ros.installation import require

    return getattr(require(f"deepdecs.{_HOMES[name]}"), name)
