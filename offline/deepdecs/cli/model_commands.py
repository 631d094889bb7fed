"""The commands that take a model: check, augment and synthesise."""

import sys
from pathlib import Path
from typing import Annotated

import typer

import deepdecs
from deepdecs.cli.app import Cluster, Confidence, Out, Seed, app, example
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


_DIRECTIONS = {"--maximise": "max", "--maximize": "max", "--minimise": "min", "--minimize": "min"}


@app.command("synthesize", hidden=True)
@app.command(
    epilog=example("""synthesise model.pm --matrices matrices.txt --maximise 'P=? [F "done"]' --grid 0.1 --out out""")
)
def synthesise(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="A parametric DTMC, or a study (.yaml).")],
    out: Out,
    matrices: Annotated[Path | None, typer.Option(metavar="FILE", help="Augment the model with these first.")] = None,
    require: Annotated[list[str] | None, typer.Option(metavar="PCTL", help="A constraint.")] = None,
    maximise: Annotated[
        list[str] | None, typer.Option("--maximise", "--maximize", metavar="QUERY", help="An objective.")
    ] = None,
    minimise: Annotated[
        list[str] | None, typer.Option("--minimise", "--minimize", metavar="QUERY", help="An objective.")
    ] = None,
    properties: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Requirements in EvoChecker's format.")
    ] = None,
    const: Constants = None,
    ranges: Annotated[list[str] | None, typer.Option("--range", metavar="x=0..5", help="Ranges of parameters.")] = None,
    grid: Annotated[
        float | None, typer.Option(metavar="STEP", help="Step of continuous parameters; default: no grid.")
    ] = None,
    budget: Annotated[float | None, typer.Option(metavar="SECONDS", help="Time for the search; default: 120.")] = None,
    seed: Seed = None,
    confidence: Confidence = None,
    cluster: Cluster = None,
) -> None:
    """Find the Pareto front, and write it to DIR/front.csv."""
    if model.suffix.lower() in (".yaml", ".yml"):
        from deepdecs.cli.summaries import setups_summary

        if any((matrices, require, maximise, minimise, properties, const, ranges)):
            raise InputError(f"{model}: a study brings its own matrices, requirements, constants and ranges")
        deepdecs.Pipeline(
            model, out, seed=seed, grid=grid, budget=budget, confidence=confidence, cluster=cluster
        ).synthesise()
        print(setups_summary(out))
        return
    # The parser keeps each option's values apart, and the columns follow their order on the command line.
    waiting = {"max": iter(maximise or ()), "min": iter(minimise or ())}
    given = [_DIRECTIONS[flag] for word in sys.argv if (flag := word.partition("=")[0]) in _DIRECTIONS]
    front = deepdecs.synthesise(
        model,
        matrices=matrices,
        objectives=[(direction, query) for direction in given if (query := next(waiting[direction], None)) is not None],
        require=require or (),
        properties=properties,
        constants=named_values(const, "--const"),
        ranges={name: _range(name, text) for name, text in named_values(ranges, "--range").items()},
        grid=grid,
        seed=seed or 0,
        confidence=confidence,
        cluster=cluster,
        out=out,
        **({} if budget is None else {"budget": budget}),
    )
    print(f"{out / 'front.csv'}: {front.describe()}")
    if len(front.objectives) == 1:
        print(", ".join(filter(None, [f"{front.objectives[0]}: {front.values[0, 0]:.10g}", front.proof()])))


def _range(name: str, text: str) -> tuple[float, float]:
    try:
        low, high = map(float, text.strip("[]").split(".."))
    except ValueError:
        raise InputError(f"--range {name}={text}: expected {name}=LOW..HIGH") from None
    return low, high
