"""The commands that write or take a study, and the one that inspects its recordings."""

from pathlib import Path
from typing import Annotated, Any

import typer

import deepdecs
from deepdecs.cli import ANSWER_IS_NO
from deepdecs.cli import track_options as options
from deepdecs.cli.app import DEFAULT_PLOT, Cluster, Confidence, Out, Seed, Workers, app, example, show_messages
from deepdecs.cli.track_options import with_reading_flags
from deepdecs.mobile.recordings.options import TrackOptions
from deepdecs_ros.sim.verdict import DISAGREES

Study = Annotated[Path, typer.Argument(metavar="STUDY", help="The study's YAML file.")]
Latency = Annotated[float | None, typer.Option(metavar="S", help="From cmd_vel to the wheels obeying it.")]
Acceleration = Annotated[float | None, typer.Option(metavar="M/S²", help="How fast the robot speeds up.")]
Deceleration = Annotated[float | None, typer.Option(metavar="M/S²", help="How hard it brakes.")]
Drive = Annotated[Path | None, typer.Option(metavar="BAG", help="Measure those three from its cmd_vel and odometry.")]
DriveTopics = Annotated[str | None, typer.Option(metavar="CMD,ODOM", help="Their topics in that bag.")]
FieldOfView = Annotated[float | None, typer.Option(metavar="DEGREES", help="The sector that it sees.")]
Occlusion = Annotated[bool, typer.Option("--occlusion", help="People hide each other.")]
DropoutTime = Annotated[float | None, typer.Option(metavar="S", help="The mean length of such a miss.")]
Scan = Annotated[bool, typer.Option("--scan", help="It has a 2D lidar, and no people detector.")]
_ROBOT = "--speed 1 --radius 0.3 --agent-radius 0.3 --leg 4 --latency 0.2 --deceleration 1"


@app.command(epilog=example(f"init site --tracks people.csv {_ROBOT}"))
@options.with_reading_flags
def init(
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="Where to write it.")] = Path(),
    example: Annotated[
        str | None, typer.Option(metavar="NAME", help="sorter (default), camera, braking, robot or driver.")
    ] = None,
    nav2: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Take its footprint and limits from its Nav2 parameters.")
    ] = None,
    speed: Annotated[float | None, typer.Option(metavar="M/S", help="The robot's speed.")] = None,
    radius: Annotated[float | None, typer.Option(metavar="METRES", help="The robot's radius.")] = None,
    footprint: Annotated[
        str | None, typer.Option(metavar="CORNERS", help="In place of --radius, as Nav2 writes a polygon.")
    ] = None,
    map: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Take the walls from a Nav2 map's YAML file.")
    ] = None,
    agent_radius: Annotated[float | None, typer.Option(metavar="METRES", help="A person's radius.")] = None,
    leg: Annotated[float | None, typer.Option(metavar="METRES", help="The length of a leg.")] = None,
    route: Annotated[
        list[str] | None,
        typer.Option(metavar="X,Y,X,Y", help="A leg through two or more points, in place of --leg; may be repeated."),
    ] = None,
    latency: Latency = None,
    acceleration: Acceleration = None,
    deceleration: Deceleration = None,
    drive: Drive = None,
    drive_topics: DriveTopics = None,
    sensor_range: Annotated[float | None, typer.Option(metavar="METRES", help="How far it sees people.")] = None,
    sensor_rate: Annotated[float | None, typer.Option(metavar="N", help="Its sensor's frames a second.")] = None,
    field_of_view: FieldOfView = None,
    occlusion: Occlusion = False,
    noise: Annotated[float | None, typer.Option(metavar="METRES", help="Of a person's x and y, or of a range.")] = None,
    dropouts: Annotated[float | None, typer.Option(metavar="SHARE", help="Of frames that miss a person.")] = None,
    dropout_time: DropoutTime = None,
    scan: Scan = False,
    mount: Annotated[
        list[str] | None, typer.Option(metavar="X,Y,YAW", help="Where a lidar is on the robot; may be repeated.")
    ] = None,
    tracks: options.Tracks = None,
    *,
    reading: TrackOptions,
) -> None:
    """Write a study, for your robot or from an example.

    A robot needs --latency and --deceleration, or --drive.
    """
    robot: dict[str, Any] = {"speed": speed, "radius": radius, "agent_radius": agent_radius, "leg": leg}
    robot |= {"latency": latency, "acceleration": acceleration, "deceleration": deceleration}
    robot |= {"sensor_range": sensor_range, "sensor_rate": sensor_rate, "field_of_view": field_of_view, "scan": scan}
    robot |= {"occlusion": occlusion, "noise": noise, "dropouts": dropouts, "dropout_time": dropout_time}
    robot |= {"nav2": nav2, "drive": drive, "drive_topics": drive_topics.split(",") if drive_topics else ()}
    robot |= {"footprint": footprint, "map": map}
    robot["mounts"] = [options.numbers("--mount", text, "0.3,0,0") for text in mount or ()]
    robot["routes"] = [options.numbers("--route", text, "1,5,9,5") for text in route or ()]
    _show_written(folder, deepdecs.init(folder, example=example, tracks=tracks, reading=reading, **robot))


@app.command(epilog=example("migrate old/study.yaml new --latency 0.2 --deceleration 1"))
def migrate(
    study: Study,
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write the new study.")],
    latency: Latency = None,
    acceleration: Acceleration = None,
    deceleration: Deceleration = None,
    drive: Drive = None,
    drive_topics: DriveTopics = None,
    field_of_view: FieldOfView = None,
    occlusion: Occlusion = False,
    dropout_time: DropoutTime = None,
    scan: Scan = False,
) -> None:
    """Convert a format 2 study of a robot among people, or make the unvisited rows of an old bundle safe.

    A study needs --latency and --deceleration, or --drive. The original is kept, and what is not carried over is named.
    """
    robot: dict[str, Any] = {"latency": latency, "acceleration": acceleration, "deceleration": deceleration}
    robot |= {"field_of_view": field_of_view, "occlusion": occlusion, "dropout_time": dropout_time, "scan": scan}
    robot |= {"drive": drive, "drive_topics": drive_topics.split(",") if drive_topics else ()}
    _show_written(folder, deepdecs.migrate(study, folder, **robot))


def _show_written(folder: Path, paths: list[Path]) -> None:
    print(*paths, sep="\n")
    if folder / "study.yaml" in paths:
        print(f"Next: deepdecs run {folder / 'study.yaml'} --out {folder / 'out'}")


@app.command(epilog=example("run study.yaml --out out"))
def run(
    study: Study,
    out: Out,
    seed: Seed = None,
    confidence: Confidence = None,
    cluster: Cluster = None,
    workers: Workers = None,
    verbose: Annotated[bool, typer.Option("--verbose", "-v", help="Also print each stage's results in full.")] = False,
) -> None:
    """Take a study through every stage that is out of date."""
    from deepdecs.cli import summaries

    show_messages(quiet=not verbose)
    pipeline = deepdecs.Pipeline(study, out, seed=seed, cluster=cluster, workers=workers, confidence=confidence)
    with pipeline.holding_folder():
        if verbose:
            pipeline.quantify()
            print(summaries.perception_summary(out), flush=True)
            pipeline.synthesise()
            print(summaries.setups_summary(out), flush=True)
            print(summaries.bundle_summary(pipeline.select(), out / "controller.bundle"), flush=True)
        verdict, validation = pipeline.run()
        checks = [check for check in (validation, verdict) if check]
        if verbose:
            print(*(check.describe() for check in checks), "", sep="\n")
        print(summaries.run_summary(study, out, validation, verdict, in_full=verbose))
    if any(check.conclusion == DISAGREES for check in checks):
        raise typer.Exit(ANSWER_IS_NO)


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


@app.command(epilog=example("replay study.yaml --out out --count 5"))
def replay(
    study: Study,
    out: Out,
    count: Annotated[int, typer.Option(min=1, metavar="N", help="Test inputs to send.")] = 10,
    seed: Seed = None,
    confidence: Confidence = None,
) -> None:
    """Print the ROS nodes' decision on each of some test inputs."""
    for line in deepdecs.Pipeline(study, out, seed=seed, confidence=confidence).replay(count):
        print(line)


@app.command(epilog=example("report study.yaml --out out"))
def report(study: Study, out: Out, seed: Seed = None, confidence: Confidence = None) -> None:
    """Write the HTML report, with its figures and numbers."""
    print(deepdecs.Pipeline(study, out, seed=seed, confidence=confidence).report())


@app.command(epilog=example("inspect monday --out people.csv --plot people.png"))
@with_reading_flags
def inspect(
    tracks: Annotated[
        list[Path], typer.Argument(metavar="RECORDING...", help="Tables or bags, a folder of them, or a pattern.")
    ],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    out: Annotated[Path | None, typer.Option(metavar="FILE.csv", help="Write the people as time,id,x,y.")] = None,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="[FILE]", help=f"Plot the tracks: .png, .svg or .pdf; default: {DEFAULT_PLOT}."),
    ] = None,
    *,
    reading: TrackOptions,
) -> None:
    """Show what is read from recordings of people."""
    from deepdecs.mobile.inspection import describe, inspect_recording
    from deepdecs_ros.atomic import to_json

    facts = inspect_recording(tracks, reading, out=out, plot=plot)
    # JSON's own escapes survive any locale, and those that the terminal would fall back on are not JSON.
    print(to_json(facts, ascii_only=True).rstrip() if as_json else describe(facts))
