"""The commands that take a study: run, and each stage alone."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import deepdecs
from deepdecs.cli import ANSWER_IS_NO
from deepdecs.cli.app import Cluster, Confidence, Out, Seed, app, example
from deepdecs_ros.errors import InputError

if TYPE_CHECKING:
    from deepdecs.validation.journeys import Validation
    from deepdecs_ros.simulation.verdict import Verdict

Study = Annotated[Path, typer.Argument(metavar="STUDY", help="The study's YAML file.")]


@app.command(epilog=example("init my_system"))
def init(
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="Where to write it.")] = Path(),
    example: Annotated[str, typer.Option(metavar="NAME", help="sorter, robot or driver.")] = "sorter",
) -> None:
    """Write a small working study to start from."""
    for path in deepdecs.init(folder, example=example):
        print(path)
    print(f"Next: deepdecs run {folder / 'study.yaml'} --out {folder / 'out'}")


@app.command(epilog=example("run study.yaml --out out"))
def run(study: Study, out: Out, seed: Seed = None, confidence: Confidence = None, cluster: Cluster = None) -> None:
    """Run every stage whose inputs have changed."""
    from deepdecs.cli import summaries

    pipeline = deepdecs.Pipeline(study, out, seed=seed, cluster=cluster, confidence=confidence)
    pipeline.quantify()
    print(summaries.perception_summary(out), flush=True)
    pipeline.synthesise()
    print(summaries.setups_summary(out), flush=True)
    print(summaries.bundle_summary(pipeline.select(), out / "controller.bundle"), flush=True)
    verdict, validation = pipeline.run()
    print(f"Report: {out / 'report.html'}")
    _conclude(validation, verdict)


@app.command(epilog=example("dataset study.yaml --out out"))
def dataset(study: Study, out: Out, seed: Seed = None) -> None:
    """Simulate the data sets and measure the model's constants."""
    for role, path in deepdecs.Pipeline(study, out, seed=seed).dataset().items():
        print(f"{role}: {path}")


@app.command(epilog=example("train study.yaml --out out"))
def train(study: Study, out: Out, seed: Seed = None) -> None:
    """Train the network."""
    print(deepdecs.Pipeline(study, out, seed=seed).train())


@app.command(epilog=example("quantify study.yaml --out out"))
def quantify(study: Study, out: Out, seed: Seed = None) -> None:
    """Fit the verifiers and count the network's errors."""
    from deepdecs.cli.summaries import perception_summary

    deepdecs.Pipeline(study, out, seed=seed).quantify()
    print(f"{perception_summary(out)}\nMatrices: {out / 'matrices.txt'}")


@app.command(epilog=example("select study.yaml --out out --point 12"))
def select(
    study: Study,
    out: Out,
    setup: Annotated[
        str | None, typer.Option(metavar="NAME", help="Verifiers to use, as in gloro or none; default: all.")
    ] = None,
    point: Annotated[
        int | None, typer.Option(metavar="N", help="Point of the front, from 1; default: the study's rule.")
    ] = None,
    seed: Seed = None,
    confidence: Confidence = None,
) -> None:
    """Pick a controller and write its bundle."""
    from deepdecs.cli.summaries import bundle_summary

    bundle = deepdecs.Pipeline(study, out, seed=seed, confidence=confidence).select(setup=setup, point=point)
    print(bundle_summary(bundle, out / "controller.bundle"))


@app.command(epilog=example("simulate out/controller.bundle --legs 5000"))
def simulate(
    study: Annotated[Path, typer.Argument(metavar="STUDY", help="The study's YAML file, or a bundle.")],
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Folder for the results; a study needs it.")] = None,
    legs: Annotated[
        int | None, typer.Option(min=1, max=10**9, metavar="N", help="Legs to drive; default: the study's, or 5000.")
    ] = None,
    seed: Seed = None,
    confidence: Confidence = None,
) -> None:
    """Drive the controller through the ROS nodes, and compare with the prediction."""
    if study.suffix.lower() not in (".yaml", ".yml"):
        _conclude(deepdecs.simulate_bundle(study, legs=legs or 5000, seed=seed or 0, out=out))
    elif out is None:
        raise InputError(f"{study}: a study needs --out DIR")
    else:
        _conclude(deepdecs.Pipeline(study, out, seed=seed, confidence=confidence).simulate(legs=legs))


@app.command(epilog=example("validate study.yaml --out out"))
def validate(
    study: Study,
    out: Out,
    journeys: Annotated[int, typer.Option(min=1, metavar="N", help="Journeys of each length.")] = 100,
    workers: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Local processes; default: one per core.")
    ] = None,
    seed: Seed = None,
    confidence: Confidence = None,
    cluster: Cluster = None,
) -> None:
    """Simulate every controller on the front, in bulk."""
    pipeline = deepdecs.Pipeline(study, out, seed=seed, cluster=cluster, confidence=confidence)
    _conclude(pipeline.validate(journeys=journeys, workers=workers))


@app.command(epilog=example("replay study.yaml --out out --count 5"))
def replay(
    study: Study,
    out: Out,
    count: Annotated[int, typer.Option(min=1, metavar="N", help="Test inputs to send.")] = 10,
    seed: Seed = None,
    confidence: Confidence = None,
) -> None:
    """Send test inputs through the ROS nodes, and print each decision."""
    for line in deepdecs.Pipeline(study, out, seed=seed, confidence=confidence).replay(count):
        print(line)


@app.command(epilog=example("report study.yaml --out out"))
def report(study: Study, out: Out, seed: Seed = None, confidence: Confidence = None) -> None:
    """Write the HTML report, with its figures and numbers."""
    print(deepdecs.Pipeline(study, out, seed=seed, confidence=confidence).report())


def _conclude(*results: "Verdict | Validation | None") -> None:
    for result in filter(None, results):
        print(result.describe())
    if not all(result.agrees for result in results if result):
        raise typer.Exit(ANSWER_IS_NO)
