"""A whole study, and the checks across its sections. docs/study.md explains each key."""

import math
from collections.abc import Collection
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    model_validator,
)

from deepdecs.io.labels import folded
from deepdecs.limits import MAX_CLASSES, MAX_OUTCOMES, MAX_VERIFIERS
from deepdecs.study.fields import Section, ensure, typed
from deepdecs.study.sections import (
    Data,
    Duty,
    Matrices,
    ModelConfig,
    NetworkConfig,
    Pick,
    RequirementsConfig,
    Runtime,
    Search,
    Simulation,
    VerifierConfig,
)
from deepdecs_ros.errors import suggest


class Study(Section):
    """A checked study. Its paths are already joined to the study's folder."""

    format: Annotated[Literal[1, 2, 3, 4], BeforeValidator(typed)] = 1
    name: str = "study"
    seed: Annotated[int, Field(ge=0, lt=2**31 - 1)] = 0
    classes: Annotated[list[str], Field(min_length=2, max_length=MAX_CLASSES)]
    data: Data = Data()
    network: NetworkConfig | None = None
    verifiers: Annotated[list[VerifierConfig], Field(max_length=MAX_VERIFIERS)] = Field(default_factory=list)
    matrices: Matrices | None = None
    model: ModelConfig
    requirements: RequirementsConfig
    search: Search = Search()
    pick: Pick = Pick()
    runtime: Runtime | None = None
    simulation: Simulation | None = None
    duty: Duty = Duty()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        ensure(len(set(map(folded, self.classes))) == len(self.classes), "classes: two have the same name")
        order = (self.matrices and self.matrices.classes) or self.classes
        ensure(sorted(order) == sorted(self.classes), "matrices.classes: must reorder the study's classes")
        named = (self.network and self.network.classes) or self.classes
        ensure(set(named) == set(self.classes), "network.classes: must name each of the study's classes, and no other")
        self._check_verifiers()
        objectives, pick = self.requirements.objectives, self.pick
        for name in filter(None, (pick.best, *pick.at_least, *pick.at_most, *pick.weights)):
            ensure(name in objectives, f"pick: there is no objective '{name}'{suggest(name, objectives)}")
        ensure(
            len(self.search.reference or objectives) == len(objectives), "search.reference: give a value per objective"
        )
        ensure(not set(self.model.constants) & set(self.model.measured), "model: a constant is both given and measured")
        return self

    def check_simulation(self, quantities: Collection[str]) -> None:
        """Raises ValueError unless the section pairs objectives with these, which its world measures."""
        if self.simulation is None:
            return
        objectives, keys = self.requirements.objectives, [*Simulation.model_fields, *quantities]
        for key, name in self.simulation.compared.items():
            ensure(key in quantities, f"simulation.{key}: unknown key '{key}'{suggest(key, keys)}")
            ensure(name in objectives, f"simulation: there is no objective '{name}'{suggest(name, objectives)}")
        ensure(self.simulation.compared, f"simulation: needs {' or '.join(quantities)}")

    def input_files(self) -> dict[str, Path]:
        """Every file and folder that the study names, by what it is for."""
        parts = {key: getattr(self.data, key) for key in ("train", "calibration", "test", "validation")}
        parts |= {"network": self.network, "matrices": self.matrices, "model": self.model}
        return {role: part.file for role, part in parts.items() if part and part.file}

    def _check_verifiers(self) -> None:
        ensure(
            len({verifier.name for verifier in self.verifiers}) == len(self.verifiers),
            "verifiers: two have the same name",
        )
        ensure(
            math.prod(v.grade_count for v in self.verifiers) <= MAX_OUTCOMES,
            f"verifiers: past the limit of {MAX_OUTCOMES} outcomes",
        )
        for verifier in self.verifiers:
            ensure(
                verifier.thresholds or verifier.tune or not self.network,
                f"verifiers: '{verifier.name}' needs thresholds or `tune: true`",
            )
