"""A whole study, and the checks across its sections. docs/study.md explains each key."""

import math
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    model_validator,
)

from deepdecs.files.datasets.labels import folded
from deepdecs.limits import MAX_CLASSES, MAX_OUTCOMES, MAX_VERIFIERS
from deepdecs.study.sections.crowd import CrowdPlan
from deepdecs.study.sections.data import Data, Matrices
from deepdecs.study.sections.fields import Section, ensure, typed
from deepdecs.study.sections.model import ModelPlan
from deepdecs.study.sections.network import NetworkPlan, VerifierPlan
from deepdecs.study.sections.requirements import Pick, RequirementsPlan, Search
from deepdecs.study.sections.runtime import Runtime
from deepdecs.study.sections.simulation import PAPER_QUANTITIES, SITE_QUANTITIES, Simulation
from deepdecs.study.sections.world import WorldPlan
from deepdecs_ros.errors import suggest


class Study(Section):
    """A checked study. Its paths are already joined to the study's folder."""

    format: Annotated[Literal[1, 2], BeforeValidator(typed)] = 1
    name: str = "study"
    seed: Annotated[int, Field(ge=0, lt=2**31 - 1)] = 0
    classes: Annotated[list[str], Field(min_length=2, max_length=MAX_CLASSES)]
    world: WorldPlan | None = None
    crowd: CrowdPlan | None = None
    data: Data = Data()
    network: NetworkPlan | None = None
    verifiers: Annotated[list[VerifierPlan], Field(max_length=MAX_VERIFIERS)] = Field(default_factory=list)
    matrices: Matrices | None = None
    model: ModelPlan
    requirements: RequirementsPlan
    search: Search = Search()
    pick: Pick = Pick()
    runtime: Runtime | None = None
    simulation: Simulation | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        ensure(len(set(map(folded, self.classes))) == len(self.classes), "classes: two have the same name")
        for key, part in (("network", self.network), ("matrices", self.matrices)):
            order = (part.classes if part else None) or self.classes
            ensure(sorted(order) == sorted(self.classes), f"{key}.classes: must reorder the study's classes")
        self._check_verifiers()
        if self.world or self.crowd:
            self._check_site()
        else:
            self._check_data()
        objectives, simulation = self.requirements.objectives, self.simulation
        mentioned = [
            ("pick", name)
            for name in (self.pick.best, *self.pick.at_least, *self.pick.at_most, *self.pick.weights)
            if name
        ]
        for key, name in [
            *mentioned,
            *(("simulation", name) for name in (simulation.compared.values() if simulation else ())),
        ]:
            ensure(name in objectives, f"{key}: there is no objective '{name}'{suggest(name, objectives)}")
        quantities = SITE_QUANTITIES if self.world else PAPER_QUANTITIES
        ensure(
            not simulation or (self.network and simulation.compared and set(simulation.compared) <= set(quantities)),
            f"simulation: needs a network, and {' or '.join(quantities)}",
        )
        ensure(
            len(self.search.reference or objectives) == len(objectives), "search.reference: give a value per objective"
        )
        ensure(not set(self.model.constants) & set(self.model.measured), "model: a constant is both given and measured")
        return self

    def input_files(self) -> dict[str, Path]:
        """Every file and folder that the study names, by what it is for."""
        parts = {key: getattr(self.data, key) for key in ("train", "calibration", "test")}
        parts |= {"network": self.network, "matrices": self.matrices, "model": self.model, "crowd": self.crowd}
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

    def _check_site(self) -> None:
        data, runtime = self.data, self.runtime
        ensure(self.crowd, "world: needs a `crowd`: a recording, or `made_up: true`")
        ensure(self.world, "crowd: needs a `world`, with the robot's speed and size")
        ensure(len(self.classes) == 2, "classes: a crowd study has two, clear first and collision course second")
        ensure(not (data.train or data.calibration or data.test), "data: a crowd study draws its sets from the crowd")
        ensure(not self.matrices, "matrices: a crowd study counts its own")
        ensure(self.network and not self.network.logits, "network: a crowd study needs `train` or a `file`")
        ensure(self.simulation, "simulation: a crowd study needs it, to say which objective predicts what")
        holds = [runtime.hold, *(action.hold for action in runtime.actions.values())] if runtime else []
        ensure(runtime and not any(holds), "runtime: a crowd study needs it, with no `hold`: that follows world.look")
        if runtime:
            runtime.require_shares()
        for verifier in self.verifiers:
            ensure(not verifier.tune, f"verifiers: in a crowd study '{verifier.name}' needs thresholds, not `tune`")
            ensure(
                verifier.method != "local",
                f"verifiers: '{verifier.name}' would certify one person only; `gloro` holds for all at once",
            )

    def _check_data(self) -> None:
        data, network = self.data, self.network
        ensure(bool(data.test) != bool(self.matrices), "give either data.test or matrices")
        ensure(network or not data.test, "data.test: needs a network, or `network: {logits: true}`")
        ensure(not (network and network.train) or data.train, "network.train: needs data.train")
        for verifier in self.verifiers:
            ensure(
                not (verifier.tune and self.matrices),
                f"verifiers: '{verifier.name}' cannot be tuned when the matrices are given",
            )
            fitted = verifier.tune or (verifier.method == "confidence" and "temperature" not in verifier.options)
            ensure(data.calibration or not (fitted and network), f"verifiers: '{verifier.name}' needs data.calibration")
