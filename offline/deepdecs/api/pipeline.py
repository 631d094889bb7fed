"""The Python API of a study: a method for each command."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np

from deepdecs.api.bundles import replay
from deepdecs.api.studies import application_of, load_study
from deepdecs.io.files import locked
from deepdecs.io.networks import study_network
from deepdecs.pipeline import quantifying
from deepdecs.pipeline.stages import Stages
from deepdecs.pipeline.validation import LoopValidation
from deepdecs.pipeline.workspace import BUNDLE, Files
from deepdecs.report.content import Findings, Result
from deepdecs.synthesis.results.front import Front
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.errors import InputError
from deepdecs_ros.sim.verdict import Verdict
from deepdecs_ros.workers import Cores

_Method = TypeVar("_Method", bound=Callable[..., Any])


def _in_its_folder(method: _Method) -> _Method:
    @functools.wraps(method)
    def holding_the_folder(pipeline: "Pipeline", *arguments: Any, **options: Any) -> Any:
        with pipeline.holding_folder():
            return method(pipeline, *arguments, **options)

    return cast(_Method, holding_the_folder)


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
        workers: int | None = None,
    ) -> None:
        given = {"grid": grid, "budget": budget, "confidence": confidence}
        search = {key: value for key, value in given.items() if value is not None}
        loaded = load_study(study, seed=seed, search=search)
        flags = [f"--{key}={value}" for key, value in {**search, "seed": seed}.items() if value is not None]
        self._arguments = [str(study), "--out", str(out), *flags]
        self._fresh_stages = functools.partial(
            Stages, loaded, Path(study), Path(out), Cores(workers, cluster), application_of(loaded)
        )
        self._stages = self._fresh_stages()

    @contextlib.contextmanager
    def holding_folder(self) -> Iterator[None]:
        """Keep other commands out of the output folder, as each method does while it runs."""
        with locked(self._stages.out):
            if not self._stages.workspace.is_as_left:  # so what was remembered of its files is void
                selection, self._stages = self._stages.selection, self._fresh_stages()
                self._stages.selection = selection
            yield

    @_in_its_folder
    def dataset(self) -> dict[str, Path]:
        """The files of the data sets, whether given or simulated."""
        return self._stages.application.data_files()

    @_in_its_folder
    def train(self) -> Path:
        """The trained network's file."""
        if not self._stages.trained:
            raise InputError(f"{self._stages.path}: there is nothing to train, because the study has no network.train")
        return self._stages.out / study_network.NETWORK

    @_in_its_folder
    def quantify(self) -> np.ndarray:
        """The confusion counts (outcomes, true class, predicted class)."""
        return self._stages.evidence.counts

    @_in_its_folder
    def synthesise(self) -> Front:
        """The front with all of the study's verifiers."""
        return self._stages.front(self._stages.own_setup)

    @_in_its_folder
    def select(self, *, setup: str | None = None, point: int | None = None) -> Bundle:
        """Bundle the point that the study's rule picks, or the one given, counted from 1."""
        self._stages.selection = (setup, point)
        return self._stages.bundle()

    @_in_its_folder
    def simulate(self, *, legs: int | None = None, again: bool = True) -> Verdict | LoopValidation:
        """Drive the bundle through the ROS nodes. Unless `again`, a verdict that is up to date stands."""
        return self._stages.simulate(legs=legs, again=again)

    @_in_its_folder
    def validate(self, *, journeys: int | None = None, legs: int | None = None, workers: int | None = None) -> Result:
        """Check the bundle in bulk: over `legs` of a crowd or episodes of a model, or the paper's `journeys` (100)."""
        cores = self._stages.cores if workers is None else Cores(workers, self._stages.cores.cluster)
        return self._stages.validate(journeys=journeys, legs=legs, cores=cores)

    def replay(self, count: int) -> Iterator[str]:
        """Send the first test inputs through the ROS nodes. Gives a line on each decision."""
        with self.holding_folder():
            stages = self._stages
            stages.bundle()
            test = quantifying.open_set(stages.study, "test", stages.out)
        if test is None:
            raise InputError(f"{stages.path}: there is nothing to replay, because the study has no data.test")
        return replay(stages.out / BUNDLE, test, count, seed=stages.study.seed)

    @_in_its_folder
    def report(self) -> Path:
        """The HTML report, with the simulation and the validation if they have been run for this bundle."""
        stages = self._stages
        bundle = stages.bundle()
        verdict = stages.stored_verdict(bundle)
        validation, _ = stages.stored_validation(bundle)

        def produce() -> Files:
            from deepdecs.report.report_files import report_files  # Matplotlib is slow to import

            evidence, setups = stages.workspace.read("evidence.json"), stages.workspace.read("setups.json")
            model, _ = stages.setup(bundle.provenance["setup"])
            loops = [one for one in (validation, verdict) if isinstance(one, LoopValidation)]
            simulated = verdict if isinstance(verdict, Verdict) else None
            findings = Findings(
                stages.study, self._arguments, bundle, evidence, setups, simulated, validation, model, loops
            )
            return report_files(findings, stages.application.report(findings))

        results = [result and result.pack() for result in (verdict, validation)]
        stages.run("report", produce, after=[bundle.id, stages.synthesised, results, self._arguments])
        return stages.out / "report.html"

    @_in_its_folder
    def run(self) -> tuple[Verdict | LoopValidation | None, Result | None]:
        """Every stage. Only a study with a `simulation` section goes through the ROS nodes, and has a verdict."""
        self.select()
        stages = self._stages
        validation = stages.validate_within_a_run() if stages.can_be_checked() else None
        try:
            return self.simulate(again=False) if stages.study.simulation else None, validation
        finally:
            self.report()  # also where ROS is missing
