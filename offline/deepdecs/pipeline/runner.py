"""The stages of a study, as methods. Each first brings the stages before it up to date."""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from deepdecs.design.design import Design
from deepdecs.pipeline import bundling, data, driving, modelling, network, perception, picking
from deepdecs.pipeline.workspace import Files, Workspace
from deepdecs.quantify.evidence import Evidence
from deepdecs.study.loader import load_study
from deepdecs.study.sections.simulation import Simulation
from deepdecs.synthesis.results.front import Front
from deepdecs.validation.journeys import Validation, validate
from deepdecs_ros.atomic import to_json
from deepdecs_ros.control.bundle import Bundle, unpack_perceiver, unzip_parts
from deepdecs_ros.errors import InfeasibleError, InputError, suggest
from deepdecs_ros.perception.perceiver import Perceiver
from deepdecs_ros.simulation.verdict import Verdict, check_simulable

PAPER_JOURNEYS = 100
BUNDLE = "controller.bundle"


class Pipeline:
    """`seed`, `grid`, `budget` and `confidence` take the place of the study's own."""

    def __init__(
        self,
        study: Path | str,
        out: Path | str,
        *,
        seed: int | None = None,
        grid: float | None = None,
        budget: float | None = None,
        confidence: float | None = None,
        cluster: str | None = None,
    ) -> None:
        self._path, self._out, self._cluster = Path(study), Path(out), cluster
        given = {"grid": grid, "budget": budget, "confidence": confidence}
        search = {key: value for key, value in given.items() if value is not None}
        self._study = load_study(study, seed=seed, search=search)
        flags = [f"--{key}={value}" for key, value in {**search, "seed": seed}.items() if value is not None]
        self._arguments = [str(study), "--out", str(out), *flags]
        self._inputs = {"study": self._path, **self._study.input_files()}
        self._space = Workspace(self._out, list(self._inputs.values()))
        self._choice: tuple[str | None, int | None] | None = None

    def dataset(self) -> dict[str, Path]:
        """The files of the data sets, whether given or simulated."""
        self._measured()
        roles = [role for role in data.ROLES if self._set(role)]
        return {role: getattr(self._study.data, role).file or self._out / "data" / f"{role}.npz" for role in roles}

    def train(self) -> Path:
        """The trained network's file."""
        if not self._trained:
            raise InputError(f"{self._path}: there is nothing to train, because the study has no network.train")
        return self._out / network.NETWORK

    def quantify(self) -> np.ndarray:
        """The confusion counts (outcomes, true class, predicted class)."""
        return self._evidence.counts

    def synthesise(self) -> Front:
        """The front with all of the study's verifiers."""
        return self._front(self._own_setup)

    def select(self, *, setup: str | None = None, point: int | None = None) -> Bundle:
        """Bundle the point that the study's rule picks, or the one given, counted from 1."""
        self._choice = (setup, point)
        return self._bundle()

    def simulate(self, *, legs: int | None = None, again: bool = True) -> Verdict:
        """Drive the bundle through the ROS nodes. Unless `again`, a verdict that is up to date stands."""
        legs, path = legs or self._simulation.legs, self._out / BUNDLE
        bundle = self._bundle()

        def produce() -> Files:
            return {"verdict.json": to_json(driving.simulate_bundle(path, legs=legs, seed=self._study.seed).pack())}

        self._space.stage("simulate", [bundle.id, legs], produce, force=again)
        return Verdict.unpack(self._space.read("verdict.json"))

    def validate(self, *, journeys: int = PAPER_JOURNEYS, workers: int | None = None) -> Validation:
        """Simulate every controller on the bundle's front, in bulk."""
        study, lengths, bundle = self._study, self._simulation.journey_legs, self._bundle()
        setup, compared = bundle.provenance["setup"], self._simulation.compared
        check_simulable(bundle)

        def produce() -> Files:
            front, design, evidence = self._front(setup), *self._setup(setup)
            maker = bundling.PolicyMaker(study, design, evidence)
            found = (design.predictions(front, point, bundle.confidence) for point in range(len(front)))
            result = validate(
                bundle.perceiver(),
                [maker.policy(controller) for controller in front.controllers],
                [{quantity: named[name] for quantity, name in compared.items()} for named in found],
                journeys=journeys,
                lengths=lengths,
                seed=[study.seed, data.STREAMS["validation"]],
                workers=workers,
                cluster=self._cluster,
            )
            return {"validation.json": to_json(result.pack())}

        self._space.stage("validate", self._validation_inputs(setup, journeys), produce)
        return Validation.unpack(self._space.read("validation.json"))

    def replay(self, count: int) -> Iterator[str]:
        """Send the first test inputs through the ROS nodes. Gives a line on each decision."""
        self._bundle()
        test = data.open_set(self._study, "test", self._out)
        if test is None:
            raise InputError(f"{self._path}: there is nothing to replay, because the study has no data.test")
        return driving.replay(self._out / BUNDLE, test, count, seed=self._study.seed)

    def report(self) -> Path:
        """The HTML report, with the simulation and the validation if they have been run for this bundle."""
        from deepdecs.report import content, files  # Matplotlib is slow to import

        bundle = self._bundle()
        verdict, validation = self._stored_verdict(bundle), self._stored_validation(bundle.provenance["setup"])
        inputs = [
            bundle.id,
            self._synthesised,
            verdict and verdict.pack(),
            validation and validation.pack(),
            self._arguments,
        ]
        stored = (self._space.read("evidence.json"), self._space.read("setups.json"))
        self._space.stage(
            "report",
            inputs,
            lambda: files.report_files(
                content.Findings(self._study, self._arguments, bundle, *stored, verdict, validation)
            ),
        )
        return self._out / "report.html"

    def run(self) -> tuple[Verdict | None, Validation | None]:
        """Every stage. Both results are None for a study with no simulation."""
        bundle = self.select()
        if self._study.simulation is None:
            self.report()
            return None, None
        # A longer validation that is up to date is worth more than the short one that a run makes.
        stored = self._stored_validation(bundle.provenance["setup"])
        validation = self.validate(journeys=max(self._simulation.journeys, stored.journeys if stored else 0))
        try:
            return self.simulate(again=False), validation
        finally:
            self.report()  # also where ROS is missing

    def _set(self, role: str) -> Any:
        """What identifies a data set, after simulating it if need be."""
        study, source = self._study, getattr(self._study.data, role)
        if source and source.simulate:
            return self._space.stage(f"dataset ({role})", [source, study.seed], lambda: data.simulated_set(study, role))
        return source and [source, study.data.label, study.data.features, study.classes]

    def _measured(self) -> str | None:
        count = data.sample_count(self._study)
        return (
            self._space.stage("dataset (constants)", [count, self._study.seed], lambda: data.measurements(self._study))
            if count
            else None
        )

    @functools.cached_property
    def _trained(self) -> str | None:
        study, plan = self._study, self._study.network
        if not (plan and plan.train):
            return None
        training = plan.train

        def produce() -> Files:
            examples = data.open_set(study, "train", self._out)
            assert examples, "the schema requires data.train for network.train"
            return network.train(study, plan, training, examples)

        return self._space.stage("train", [self._set("train"), plan, study.seed], produce)

    @functools.cached_property
    def _quantified(self) -> str:
        study = self._study
        modelling.check_model(study)
        inputs: list[Any] = [[self._set(role) for role in data.ROLES], self._measured(), self._trained]
        inputs += [
            study.data.allow_overlap,
            study.classes,
            study.network,
            study.verifiers,
            study.matrices,
            study.model.measured,
        ]
        inputs += self._model_inputs if any(verifier.tune for verifier in study.verifiers) else []
        return self._space.stage("quantify", inputs, lambda: perception.quantify(study, self._out))

    @property
    def _model_inputs(self) -> list[Any]:
        study, runtime = self._study, self._study.runtime
        return [
            study.model,
            study.requirements,
            study.search,
            study.seed,
            runtime and runtime.actions[runtime.safe_action].set,
        ]

    @functools.cached_property
    def _evidence(self) -> Evidence:
        _ = self._quantified
        return Evidence.unpack(self._space.read("evidence.json"))

    @functools.cached_property
    def _design(self) -> Design:
        return modelling.design_of(self._study, self._evidence)

    @functools.cached_property
    def _synthesised(self) -> str:
        def produce() -> Files:
            return modelling.synthesise(self._study, self._design, self._evidence, self._out, self._cluster)

        return self._space.stage("synthesise", [self._quantified, *self._model_inputs], produce)

    @property
    def _own_setup(self) -> str:
        return list(modelling.setups_of(self._study))[-1]

    @property
    def _simulation(self) -> Simulation:
        if self._study.simulation is None:
            raise InputError(f"{self._path}: the study has no `simulation` section")
        return self._study.simulation

    def _setup(self, name: str) -> tuple[Design, Evidence]:
        kept = modelling.setups_of(self._study)[name]
        design = self._design if name == self._own_setup else self._design.with_verifiers(kept)
        return design, self._evidence.keeping(kept)

    def _front(self, setup: str) -> Front:
        _ = self._synthesised
        known = modelling.setups_of(self._study)
        if setup not in known:
            raise InputError(f"{self._path}: there is no setup '{setup}' to select from{suggest(setup, known)}")
        if not (stored := self._space.read("setups.json")["setups"][setup]):
            raise InfeasibleError(f"no controller of the setup '{setup}' meets the constraints")
        return Front.unpack(stored["front"])

    def _perceiver(self, setup: str) -> Perceiver | None:
        if not self._study.network:
            return None
        whole = unpack_perceiver(unzip_parts(self._out / perception.PERCEIVER))
        kept = modelling.setups_of(self._study)[setup]
        return whole.with_verifiers([entry for entry in whole.settings if entry.name in kept])

    def _bundle(self) -> Bundle:
        study = self._study

        def inputs(choice: Any) -> list[Any]:
            compared = study.simulation and study.simulation.compared
            return [self._quantified, self._synthesised, study.name, study.pick, study.runtime, compared, choice]

        if self._choice is None:
            # A point selected by hand stands for as long as its front does.
            stored = self._space.read("selection.json")
            self._choice = (
                tuple(stored) if stored and self._space.is_current("select", inputs(stored)) else (None, None)
            )
        setup, point = self._choice[0] or self._own_setup, self._choice[1]

        def produce() -> Files:
            front, (design, evidence) = self._front(setup), self._setup(setup)
            if point is not None and not 1 <= point <= len(front):
                raise InputError(f"there is no point {point}: the front of '{setup}' has {len(front)}")
            index = picking.pick_point(study, design, front) if point is None else point - 1
            checksums = {f"{role} ({path.name})": self._space.checksum_of(path) for role, path in self._inputs.items()}
            origin = {"setup": setup, "point": index + 1, "picked_by_rule": point is None, "sha256": checksums}
            bundle = bundling.make_bundle(study, design, evidence, self._perceiver(setup), front, index, origin)
            return {BUNDLE: bundle.to_bytes(), "selection.json": to_json(self._choice)}

        self._space.stage("select", inputs(self._choice), produce)
        return Bundle.load(self._out / BUNDLE)

    def _validation_inputs(self, setup: str, journeys: int) -> list[Any]:
        simulation = self._simulation
        return [
            self._quantified,
            self._synthesised,
            self._study.runtime,
            setup,
            journeys,
            simulation.journey_legs,
            simulation.compared,
        ]

    def _stored_validation(self, setup: str) -> Validation | None:
        stored = self._space.read("validation.json") if self._study.simulation else {}
        current = stored and self._space.is_current(
            "validate", self._validation_inputs(setup, stored.get("journeys", 0))
        )
        return Validation.unpack(stored) if current else None

    def _stored_verdict(self, bundle: Bundle) -> Verdict | None:
        stored = self._space.read("verdict.json")
        return Verdict.unpack(stored) if stored and stored.get("bundle") == bundle.id else None
