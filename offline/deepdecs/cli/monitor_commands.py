"""The command that checks a bundle's promises against a recording of the running system."""

import math
from pathlib import Path
from typing import Annotated

import typer

from deepdecs.cli import ANSWER_IS_NO
from deepdecs.cli.app import app, example
from deepdecs_ros.errors import InputError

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
    from deepdecs.feedback import log
    from deepdecs.pipeline.monitoring import monitor_bag
    from deepdecs_ros.bundle.contents import Bundle
    from deepdecs_ros.monitors.runner import monitor_of, why_unwatched

    if math.isnan(false_alarms + block_seconds):
        raise InputError("--false-alarms and --block-seconds must be numbers")
    loaded = Bundle.load(bundle)
    reason = why_unwatched(loaded)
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
