"""The command that shows what was read from a recording."""

from pathlib import Path
from typing import Annotated

import typer

from deepdecs.cli.app import DEFAULT_PLOT, app, example
from deepdecs.cli.track_options import with_reading_flags
from deepdecs.mobile.recordings.options import TrackOptions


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
