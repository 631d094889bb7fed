"""The commands that check a prediction. Each takes a study or a bundle."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import deepdecs
from deepdecs.cli import ANSWER_IS_NO
from deepdecs.cli import track_options as options
from deepdecs.cli.app import Cluster, Confidence, Seed, Workers, app, example
from deepdecs.mobile.recordings.options import TrackOptions
from deepdecs_ros.errors import InputError

if TYPE_CHECKING:
    from deepdecs.report.content import Result

Subject = Annotated[Path, typer.Argument(metavar="STUDY", help="The study's YAML file, or a bundle.")]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="Folder for the results; a study needs it.")]


def _change(metavar: str | None, meaning: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=meaning, rich_help_panel="A robot other than a crowd bundle's")


@app.command(epilog=example("simulate out/controller.bundle --legs 200"))
@options.with_reading_flags
def simulate(
    study: Subject,
    out: Out = None,
    legs: Annotated[
        int | None,
        typer.Option(min=1, max=10**9, metavar="N", help="Default: the study's; else 5000, or 100 in a crowd."),
    ] = None,
    seed: Seed = None,
    confidence: Confidence = None,
    tracks: options.Tracks = None,
    latency: Annotated[float | None, _change("S", "From cmd_vel to the wheels.")] = None,
    acceleration: Annotated[float | None, _change("M/S²", "The most that it speeds up.")] = None,
    deceleration: Annotated[float | None, _change("M/S²", "The most that it brakes.")] = None,
    field_of_view: Annotated[float | None, _change("DEGREES", "Of its sensor.")] = None,
    occlusion: Annotated[bool, _change(None, "People hide each other.", "--occlusion")] = False,
    noise: Annotated[float | None, _change("M", "Standard deviation of x and y, or of a range.")] = None,
    dropouts: Annotated[float | None, _change("SHARE", "Of frames that miss a person.")] = None,
    dropout_time: Annotated[float | None, _change("S", "Mean length of a spell of misses.")] = None,
    people_react: Annotated[bool, _change(None, "People give way to the robot.", "--people-react")] = False,
    *,
    reading: TrackOptions,
) -> None:
    """Check the prediction through the ROS nodes.

    The verdict agrees, disagrees (exit code 1), or cannot tell, as is usual for a short run among people.
    """
    changes = deepdecs.Changes(
        latency=latency,
        acceleration=acceleration,
        deceleration=deceleration,
        field_of_view=field_of_view,
        occlusion=occlusion,
        noise=noise,
        dropouts=dropouts,
        dropout_time=dropout_time,
        people_react=people_react,
    )
    if changes and _is_study(study):
        raise InputError(f"{study}: a study is simulated as it stands; to change its robot, give its bundle")
    if _is_study(study):
        conclude(
            deepdecs.Pipeline(study, _folder(study, out, tracks), seed=seed, confidence=confidence).simulate(legs=legs)
        )
    elif confidence is not None:
        raise InputError(f"{study}: a bundle is simulated at its own confidence")
    else:
        conclude(
            deepdecs.simulate_bundle(
                study, legs=legs, seed=seed or 0, out=out, tracks=tracks, reading=reading, changes=changes
            )
        )


@app.command(epilog=example("validate out/controller.bundle --tracks another_day.csv --legs 20000 --out check"))
@options.with_reading_flags
def validate(
    study: Subject,
    out: Out = None,
    legs: Annotated[
        int | None, typer.Option(min=1, max=10**6, metavar="N", help="For a crowd or a bundle; default: 20000.")
    ] = None,
    journeys: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Of each length, in the paper's world; default: 100.")
    ] = None,
    workers: Workers = None,
    seed: Seed = None,
    confidence: Confidence = None,
    cluster: Cluster = None,
    tracks: options.Tracks = None,
    *,
    reading: TrackOptions,
) -> None:
    """Check the prediction in bulk, without ROS.

    It drives a bundle, or a study's whole front. The verdict agrees, disagrees (exit code 1), or cannot tell.
    """
    if _is_study(study):
        pipeline = deepdecs.Pipeline(
            study, _folder(study, out, tracks), seed=seed, cluster=cluster, workers=workers, confidence=confidence
        )
        conclude(pipeline.validate(journeys=journeys, legs=legs))
    elif journeys or confidence is not None:
        raise InputError(f"{study}: a bundle is validated over --legs, at its own confidence")
    else:
        given: dict[str, Any] = {
            "out": out,
            "tracks": tracks,
            "reading": reading,
            "workers": workers,
            "cluster": cluster,
        }
        conclude(deepdecs.validate_bundle(study, legs=legs, seed=seed or 0, **given))


def _is_study(path: Path) -> bool:
    return path.suffix.lower() in (".yaml", ".yml")


def _folder(study: Path, out: Path | None, tracks: list[Path] | None) -> Path:
    if out is None:
        raise InputError(f"{study}: a study needs --out DIR")
    if tracks:
        raise InputError(f"{study}: a study has its own crowd; for another, give {out / 'controller.bundle'} instead")
    return out


def conclude(*results: "Result | None") -> None:
    for result in filter(None, results):
        print(result.describe())
    if not all(result.agrees for result in results if result):
        raise typer.Exit(ANSWER_IS_NO)
