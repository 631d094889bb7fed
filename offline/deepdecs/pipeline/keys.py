"""Which of a study's keys each stage's results depend on.

A stage depends on every key of the schema except those listed here. So a new key can at worst make a stage run again
for nothing; it cannot make one reuse stale results.
"""

from typing import Any

from deepdecs.study.schema import Study

_CHECKING = [f"simulation.{key}" for key in ("legs", "journeys", "journey_legs", "validation_legs")] + ["duty"]
_AFTER_THE_FRONT = ["name", "pick", "runtime.hold", "runtime.clear_action", "runtime.actions.*.hold"]
_AFTER_THE_FRONT += [*_CHECKING, "simulation.compared"]
_MODELLING = [f"model.{key}" for key in ("file", "constants", "ranges", "roles")]
_AFTER_COUNTING = [*_AFTER_THE_FRONT, *_MODELLING, "requirements", "search", "runtime"]
_AFTER_TRAINING = [*_AFTER_COUNTING, "model", "verifiers", "matrices", "data.allow_overlap"]
_SETS = {role: f"data.{role}" for role in ("train", "calibration", "test")}

#: For each stage, the keys that cannot change its results. `*` stands for any name.
IGNORED = {
    **{
        f"dataset ({role})": [*_AFTER_TRAINING, "network", "simulation", *(k for k in _SETS.values() if k != own)]
        for role, own in _SETS.items()
    },
    "dataset (constants)": [*_AFTER_TRAINING, "network", "data"],
    "dataset (crowd)": [*_AFTER_TRAINING, "network"],
    "train": [*_AFTER_TRAINING, "simulation", _SETS["calibration"], _SETS["test"]],
    "quantify": _AFTER_COUNTING,
    "synthesise": _AFTER_THE_FRONT,
    "select": _CHECKING,
    "simulate": _CHECKING,  # its number of legs may come from the command line
    "validate": ["name", "pick", *(key for key in _CHECKING if key != "simulation.journey_legs")],  # likewise
    "report": [],
}


def study_inputs(study: Study, stage: str) -> dict[str, Any]:
    """The study, less the keys that the stage ignores."""
    # Thresholds are tuned for the front that they give.
    searches = stage == "quantify" and any(verifier.tune for verifier in study.verifiers)
    content = study.model_dump()
    if study.simulation:  # its quantities vary with the world, so they go under one key
        keys = study.simulation.model_dump(exclude=set(study.simulation.compared))
        content["simulation"] = {**keys, "compared": study.simulation.compared}
    for key in IGNORED["synthesise" if searches else stage]:
        _remove(content, key.split("."))
    return content


def _remove(content: Any, path: list[str]) -> None:
    if not isinstance(content, dict):
        return
    name, *rest = path
    if not rest:
        content.pop(name, None)
        return
    for value in content.values() if name == "*" else [content.get(name)]:
        _remove(value, rest)
