"""The commands that take a model: check and augment."""

from pathlib import Path
from typing import Annotated

import typer

import deepdecs
from deepdecs.cli.app import app, example
from deepdecs_ros.errors import InputError

Model = Annotated[Path, typer.Argument(metavar="MODEL", help="A DTMC in the PRISM language.")]
Constants = Annotated[list[str] | None, typer.Option("--const", metavar="N=16,p=0.7", help="Values of constants.")]


@app.command(epilog=example("""check model.pm 'P=? [F "done"]' --const N=16,p=0.7"""))
def check(
    model: Model,
    queries: Annotated[list[str], typer.Argument(metavar="QUERY...", help="PCTL queries, or files of them.")],
    const: Constants = None,
) -> None:
    """Print the value of each query, one a line."""
    for value in deepdecs.check(model, queries, constants=named_values(const, "--const")):
        print(repr(value).lower())


@app.command(epilog=example("augment model.pm matrices.txt augmented.pm"))
def augment(
    model: Model,
    matrices: Annotated[Path, typer.Argument(metavar="MATRICES", help="2^n confusion matrices, one under another.")],
    out: Annotated[Path, typer.Argument(metavar="OUT", help="The model to write.")],
    const: Constants = None,
) -> None:
    """Put the network's errors into a perfect-perception model."""
    deepdecs.augment(model, matrices, out, constants=named_values(const, "--const"))
    print(out)


def named_values(options: list[str] | None, flag: str) -> dict[str, str]:
    """`N=16,p=0.7`, from any number of uses of the flag, as a dictionary."""
    pairs: dict[str, str] = {}
    for entry in (part for option in options or () for part in option.split(",") if part.strip()):
        name, _, value = map(str.strip, entry.partition("="))
        if not (name and value) or name in pairs:
            raise InputError(
                f"{flag} {entry}: expected NAME=VALUE, each name once, with a decimal point and no decimal comma"
            )
        pairs[name] = value
    return pairs
