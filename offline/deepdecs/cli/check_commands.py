"""The commands that check a prediction: shadow, validate, simulate and monitor."""

import functools
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import deepdecs
from deepdecs.cli import ANSWER_IS_NO
from deepdecs.cli import track_options as options
from deepdecs.cli.app import Cluster, Confidence, Seed, Workers, app, example
from deepdecs.mobile.recordings.options import IN_A_REPLAY, TrackOptions
from deepdecs_ros.atomic import to_json
from deepdecs_ros.errors import InputError
from deepdecs_ros.sim.verdict import DISAGREES

if TYPE_CHECKING:
    from deepdecs.report.content import Result

Subject = Annotated[Path, typer.Argument(metavar="STUDY", help="The study's YAML file, or a bundle.")]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="Folder for the results; a study needs it.")]
Test = Annotated[
    Path | None, typer.Option(metavar="DATA", help="Labelled inputs, for a bundle whose model is its own plant.")
]


def _change(metavar: str | None, meaning: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=meaning, rich_help_panel="A robot other than a crowd bundle's")


@app.command(epilog=example("shadow out/controller.bundle yesterday_bag --out shadow"))
@functools.partial(options.with_reading_flags, names=IN_A_REPLAY)
def shadow(
    bundle: Annotated[Path, typer.Argument(metavar="BUNDLE", help="A mobile robot's bundle.")],
    bags: Annotated[list[Path], typer.Argument(metavar="BAG...", help="Recorded drives: bags, a folder or a pattern.")],
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Folder for shadow.html and shadow.json.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the figures as JSON.")] = False,
    commands: Annotated[
        str | None, typer.Option(metavar="TOPIC", help="The planner's commands, or the odometry in their place.")
    ] = None,
    no_return: Annotated[
        str | None, typer.Option(metavar="VALUE", help="An empty beam: inf, zero, nan or absent; default: the study's.")
    ] = None,
    command_timeout: Annotated[float | None, typer.Option(metavar="S", help="As the gate's parameter.")] = None,
    max_turn_rate: Annotated[float | None, typer.Option(metavar="RAD/S", help="As the gate's parameter.")] = None,
    seed: Seed = None,
    *,
    reading: TrackOptions,
) -> None:
    """Show what the gate would have done on recorded drives, without ROS.

    A bag needs scans or detections, odometry, and the sensor's transform. The replay is open loop.
    """
    limits = {"command_timeout": command_timeout, "max_turn_rate": max_turn_rate}
    given: dict[str, Any] = {key: value for key, value in limits.items() if value is not None}
    results = deepdecs.shadow(
        bundle, bags, out=out, reading=reading, commands=commands, no_return=no_return, seed=seed or 0, **given
    )
    print(to_json(results.figures()) if as_json else results.describe())


@app.command(epilog=example("simulate out/controller.bundle --legs 200"))
@options.with_reading_flags
def simulate(
    study: Subject,
    out: Out = None,
    legs: Annotated[
        int | None,
        typer.Option("--legs", "--episodes", min=1, max=10**9, metavar="N", help="How many to run."),
    ] = None,
    time_limit: Annotated[
        float | None, typer.Option(metavar="S", help="For a crowd bundle, in place of --legs; default: 180.")
    ] = None,
    workers: Workers = None,
    seed: Seed = None,
    confidence: Confidence = None,
    test: Test = None,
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

    Among people it runs until it can confirm or reject the prediction, or until the time limit.
    The verdict agrees, disagrees (exit code 1), or cannot tell.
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
    if time_limit is not None and _is_study(study):
        raise InputError(f"{study}: a study's time limit is its key simulation.time_limit")
    if _is_study(study):
        folder = _folder(study, out, tracks, test)
        conclude(
            deepdecs.Pipeline(study, folder, seed=seed, workers=workers, confidence=confidence).simulate(legs=legs)
        )
    elif confidence is not None:
        raise InputError(f"{study}: a bundle is simulated at its own confidence")
    else:
        given: dict[str, Any] = {"out": out, "tracks": tracks, "reading": reading, "changes": changes, "test": test}
        given |= {"time_limit": time_limit, "workers": workers}
        conclude(deepdecs.simulate_bundle(study, legs=legs, seed=seed or 0, **given))


@app.command(epilog=example("validate out/controller.bundle --tracks another_day.csv --legs 20000 --out check"))
@options.with_reading_flags
def validate(
    study: Subject,
    out: Out = None,
    legs: Annotated[
        int | None, typer.Option("--legs", "--episodes", min=1, max=10**6, metavar="N", help="How many to run.")
    ] = None,
    journeys: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Of each length, in the paper's world; default: 100.")
    ] = None,
    workers: Workers = None,
    seed: Seed = None,
    confidence: Confidence = None,
    cluster: Cluster = None,
    test: Test = None,
    tracks: options.Tracks = None,
    *,
    reading: TrackOptions,
) -> None:
    """Check the prediction in bulk, without ROS.

    A robot drives in its simulator. Any other system runs its own model, on real inputs.
    The verdict agrees, disagrees (exit code 1), or cannot tell.
    """
    if _is_study(study):
        pipeline = deepdecs.Pipeline(
            study, _folder(study, out, tracks, test), seed=seed, cluster=cluster, workers=workers, confidence=confidence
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
            "test": test,
        }
        conclude(deepdecs.validate_bundle(study, legs=legs, seed=seed or 0, **given))


def _is_study(path: Path) -> bool:
    return path.suffix.lower() in (".yaml", ".yml")


def _folder(study: Path, out: Path | None, tracks: list[Path] | None, test: Path | None) -> Path:
    if test:
        raise InputError(f"{study}: name the inputs under data.validation, or give the study's bundle with --test")
    if out is None:
        raise InputError(f"{study}: a study needs --out DIR")
    if tracks:
        raise InputError(f"{study}: a study has its own crowd; for another, give {out / 'controller.bundle'} instead")
    return out


def conclude(*results: "Result | None") -> None:
    for result in filter(None, results):
        print(result.describe())
    if any(one.conclusion == DISAGREES for one in results if one):
        raise typer.Exit(ANSWER_IS_NO)


_BLOCK_SECONDS = 15.0


@app.command(epilog=example("monitor out/controller.bundle tuesday_bag"))
def monitor(
    bundle: Annotated[Path, typer.Argument(metavar="BUNDLE", help="The bundle that the controller ran.")],
    bag: Annotated[Path, typer.Argument(metavar="BAG", help="A rosbag2 recording of its decisions and their labels.")],
    decision_topic: Annotated[str, typer.Option(metavar="TOPIC", help="Of the decisions.")] = "decision",
    truth_topic: Annotated[str, typer.Option(metavar="TOPIC", help="Of the labels.")] = "truth",
    false_alarms: Annotated[
        float, typer.Option(min=1e-9, max=0.5, metavar="CHANCE", help="Of a warning while the promises hold.")
    ] = 0.01,
    block_seconds: Annotated[
        float,
        typer.Option(min=1, max=86400, metavar="SECONDS", help="Among people: driving that parts independent legs."),
    ] = _BLOCK_SECONDS,
    spacing: Annotated[
        int,
        typer.Option(min=0, metavar="N", help="Otherwise: draws this far apart are independent; 0 asks the bundle."),
    ] = 0,
) -> None:
    """Run the guarantee monitor on a bag. Exits with 1 if a promise was broken at any time in it."""
    # SciPy and rosbags are slow to import.
    from deepdecs.api.monitoring import monitor_bag
    from deepdecs.feedback import log
    from deepdecs_ros.bundle.contents import Bundle
    from deepdecs_ros.monitors.runner import monitor_of, why_unmonitored

    if math.isnan(false_alarms + block_seconds):
        raise InputError("--false-alarms and --block-seconds must be numbers")
    loaded = Bundle.load(bundle)
    reason = why_unmonitored(loaded)
    if reason:
        raise InputError(f"{bundle}: {reason}")
    watching = monitor_of(loaded, false_alarms=false_alarms, block_seconds=block_seconds, spacing=spacing)
    for name, is_given in (("block_seconds", block_seconds != _BLOCK_SECONDS), ("spacing", spacing)):
        if is_given and name not in watching.units:
            log.warning(f"--{name.replace('_', '-')} is not used for a bundle of this world")
    changes = monitor_bag(watching, bag, decision=decision_topic, truth=truth_topic)
    if watching.violated_assumption and not changes:
        raise InputError(f"{bag}: no bound, because {watching.violated_assumption}")

    print(*watching.describe(), sep="\n")
    for change in changes:
        print(f"At {change.seconds:,.1f} s, after {change.draws:,} decisions: {change.alarm or 'the warning ends'}")
    if changes:
        raise typer.Exit(ANSWER_IS_NO)
    print("No promise was shown to be broken.")
