"""Giving a model's measured constants the quantities that were counted on a crowd."""

from collections.abc import Mapping

from deepdecs.quantify.counting import Readings
from deepdecs.study.schema import Study
from deepdecs_ros.errors import InputError, suggest


def readings_of_constants(study: Study, quantities: Mapping[str, Readings]) -> dict[str, Readings]:
    readings = {}
    for constant, entry in study.model.measured.items():
        if entry.quantity not in quantities:
            cure = suggest(entry.quantity or "", quantities)
            raise InputError(f"model.measured.{constant}: a crowd has no quantity '{entry.quantity or ''}'{cure}")
        readings[constant] = quantities[entry.quantity or ""]
    return readings
