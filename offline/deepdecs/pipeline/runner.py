"""The Python API of a study: a method for each command."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from deepdecs.pipeline import checks, data, driving, network
from deepdecs.pipeline.stages import BUNDLE, Stages
from deepdecs.pipeline.workspace import Files
from deepdecs.study.loader import load_study
from deepdecs.synthesis.results.front import Front
from deepdecs.worlds.interface import Result
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.errors import InputError
from deepdecs_ros.workers import Cores
from deepdecs_ros.worlds.verdict import Verdict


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
        given = {"grid": grid, "budget": budget, "confidence": confidence}
        search = {key: value for key, value in given.items() if value is not None}
        loaded = load_study(study, seed=seed, search=search)
        flags = [f"--{key}={value}" for key, value in {**search, "seed": seed}.items() if value is not None]
        self._arguments = [str(study), "--out", str(out), *flags]
        self._stages = Stages(loaded, Path(study), Path(out), Cores(None, cluster))

    def dataset(self) -> dict[str, Path]:
        """The files of the data sets, whether given or simulated."""
        return self._stages.world.data_files()

    def train(self) -> Path:
        """The trained network's file."""
        if not self._stages.trained:
            raise InputError(f"{self._stages.path}: there is nothing to train, because the study has no network.train")
        return self._stages.out / network.NETWORK

    def quantify(self) -> np.ndarray:
        """The confusion counts (outcomes, true class, predicted class)."""
        return self._stages.evidence.counts

    def synthesise(self) -> Front:
        """The front with all of the study's verifiers."""
        return self._stages.front(self._stages.own_setup)

    def select(self, *, setup: str | None = None, point: int | None = None) -> Bundle:
        """Bundle the point that the study's rule picks, or the one given, counted from 1."""
        self._stages.selection = (setup, point)
        return self._stages.bundle()

    def simulate(self, *, legs: int | None = None, again: bool = True) -> Verdict:
        """Drive the bundle through the ROS nodes. Unless `again`, a verdict that is up to date stands."""
        return checks.simulate(self._stages, legs=legs, again=again)

    def validate(self, *, journeys: int | None = None, legs: int | None = None, workers: int | None = None) -> Result:
        """Drive the bundle's front in bulk: over `legs` of a crowd, or `journeys` (100) of the paper's world."""
        cores = self._stages.cores._replace(workers=workers)
        return checks.validate(self._stages, journeys=journeys, legs=legs, cores=cores)

    def replay(self, count: int) -> Iterator[str]:
        """Send the first test inputs through the ROS nodes. Gives a line on each decision."""
        stages = self._stages
        stages.bundle()
        test = data.open_set(stages.study, "test", stages.out)
        if test is None:
            raise InputError(f"{stages.path}: there is nothing to replay, because the study has no data.test")
        return driving.replay(stages.out / BUNDLE, test, count, seed=stages.study.seed)

    def report(self) -> Path:
        """The HTML report, with the simulation and the validation if they have been run for this bundle."""
        from deepdecs.report import content, files  # Matplotlib is slow to import

        stages = self._stages
        bundle = stages.bundle()
        verdict, (validation, _) = checks.stored_verdict(stages, bundle), checks.stored_validation(stages)

        def produce() -> Files:
            evidence, setups = stages.workspace.read("evidence.json"), stages.workspace.read("setups.json")
            design, _ = stages.setup(bundle.provenance["setup"])
            findings = content.Findings(
                stages.study, self._arguments, bundle, evidence, setups, verdict, validation, design
            )
            return files.report_files(findings, stages.world.account(findings))

        results = [result and result.pack() for result in (verdict, validation)]
        stages.run("report", produce, after=[bundle.id, stages.synthesised, results, self._arguments])
        return stages.out / "report.html"

    def run(self) -> tuple[Verdict | None, Result | None]:
        """Every stage. Both results are None for a study with no simulation."""
        self.select()
        if self._stages.study.simulation is None:
            self.report()
            return None, None
        validation = checks.validate_within_a_run(self._stages)
        try:
            return self.simulate(again=False), validation
        finally:
            self.report()  # also where ROS is missing
