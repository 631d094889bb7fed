"""The offline toolkit of DeepDECS for ROS 2. The names below are its public API; docs/commands.md describes them."""

from typing import TYPE_CHECKING, Any

from deepdecs_ros import __version__
from deepdecs_ros.errors import DeepDecsError, InfeasibleError, InputError, MismatchError, MissingExtraError

if TYPE_CHECKING:
    from deepdecs.api.bundles import simulate_bundle, validate_bundle
    from deepdecs.api.models import augment, synthesise
    from deepdecs.api.pipeline import Pipeline
    from deepdecs.api.shadow import shadow
    from deepdecs.api.starter import init, migrate
    from deepdecs.mobile.recordings.options import TrackOptions
    from deepdecs.mobile.results import SiteResults
    from deepdecs.mobile.shadow.results import ShadowResults
    from deepdecs.model.queries.check import check
    from deepdecs.paper.validation import Validation
    from deepdecs.pipeline.validation import LoopValidation
    from deepdecs.synthesis.results.front import Front
    from deepdecs_ros.bundle.contents import Bundle
    from deepdecs_ros.mobile.changes import Changes
    from deepdecs_ros.sim.verdict import Verdict

# Imported on first use, so that `deepdecs --help` answers at once.
_HOMES = {
    "Changes": "deepdecs_ros.mobile.changes",
    "Bundle": "deepdecs_ros.bundle.contents",
    "ShadowResults": "deepdecs.mobile.shadow.results",
    "SiteResults": "deepdecs.mobile.results",
    "Validation": "deepdecs.paper.validation",
    "LoopValidation": "deepdecs.pipeline.validation",
    "Verdict": "deepdecs_ros.sim.verdict",
    "Front": "deepdecs.synthesis.results.front",
    "Pipeline": "deepdecs.api.pipeline",
    "augment": "deepdecs.api.models",
    "check": "deepdecs.model.queries.check",
    "init": "deepdecs.api.starter",
    "migrate": "deepdecs.api.starter",
    "shadow": "deepdecs.api.shadow",
    "simulate_bundle": "deepdecs.api.bundles",
    "synthesise": "deepdecs.api.models",
    "validate_bundle": "deepdecs.api.bundles",
    "TrackOptions": "deepdecs.mobile.recordings.options",
}
__all__ = [
    "Bundle",
    "Changes",
    "DeepDecsError",
    "Front",
    "InfeasibleError",
    "InputError",
    "LoopValidation",
    "MismatchError",
    "MissingExtraError",
    "Pipeline",
    "ShadowResults",
    "SiteResults",
    "TrackOptions",
    "Validation",
    "Verdict",
    "__version__",
    "augment",
    "check",
    "init",
    "migrate",
    "shadow",
    "simulate_bundle",
    "synthesise",
    "validate_bundle",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'deepdecs' has no attribute '{name}'")
    from deepdecs_ros.installation import require

    return getattr(require(_HOMES[name]), name)
