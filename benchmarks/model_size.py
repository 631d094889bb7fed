"""`check` and `synthesise` at each power of ten up to the limit on states, on chains that are hard to solve.

Each chain has a known value, whatever its pace x. STATES=1000,10000 picks the sizes, and CHAINS=walk,cube the chains.
"""

import json
import math
import os
import subprocess
from collections.abc import Iterator
from pathlib import Path

from benchmarks.synthesis_costs import cpu_seconds
from benchmarks.workbench import Figure, script
from deepdecs.limits import MAX_STATES

_TIMEOUT = float(os.environ.get("TIMEOUT", "600"))
QUERY = 'P=? [F "goal"]'


def _model(variables: str, guard: str, branches: list[tuple[str, str]], goal: str) -> str:
    moves = " + ".join(f"x*({chance}):{update}" for chance, update in branches)
    command = f"[] {guard} -> {moves} + (1-x):true;"
    return f'dtmc const double x;\nmodule m {variables}\n{command}\nendmodule\nlabel "goal" = {goal};\n'


def walk(states: int) -> tuple[str, float]:
    """A fair random walk: iteration needs N² sweeps."""
    end, steps = states - 1, [("1/2", "(s'=s+1)"), ("1/2", "(s'=s-1)")]
    return _model(f"s : [0..{end}] init 1;", f"s>0 & s<{end}", steps, f"s={end}"), 1 / end


def restarts(states: int) -> tuple[str, float]:
    """After Haddad and Monmege: an attempt ends with probability 2⁻ᴺ, which no float holds."""
    half = (states - 1) // 2
    steps = [("s=0 ? 0.7 : 0.5", "(s'=s<0 ? s-1 : s+1)"), ("s=0 ? 0.3 : 0.5", "(s'=s=0 ? -1 : 0)")]
    return _model(f"s : [-{half}..{half}] init 0;", f"s>-{half} & s<{half}", steps, f"s={half}"), 0.7


def _lattice(axes: str, states: int) -> tuple[str, float]:
    half = int(states ** (1 / len(axes)) - 1) // 2
    variables = " ".join(f"{axis} : [-{half}..{half}] init 0;" for axis in axes)
    inside = " & ".join(f"{axis}>-{half} & {axis}<{half}" for axis in axes)
    steps = [(f"1/{2 * len(axes)}", f"({axis}'={axis}{sign}1)") for axis in axes for sign in "+-"]
    return _model(variables, inside, steps, f"a={half}"), 1 / len(steps)


def square(states: int) -> tuple[str, float]:
    """Slow for iteration, and fractions grow as it fills in."""
    return _lattice("ab", states)


def cube(states: int) -> tuple[str, float]:
    """Fills in too much for elimination."""
    return _lattice("abc", states)


def expander(states: int) -> tuple[str, float]:
    """Fills in completely, and is left once in 10⁸ steps. The mirror image s → -1-s swaps its two ends."""
    half = states // 2 - 2
    jumps = [f"(s'=mod({to}+{half}, {2 * half})-{half})" for to in ("3*s+1", "7*s+3", "s+1", "s-1")]
    steps = [("(1-1e-8)/5", jump) for jump in (*jumps, "(s'=-1-s)")] + [("1e-8", "(end'=s<0 ? 1 : 2) & (s'=0)")]
    text = _model(f"s : [-{half}..{half}] init {half}; end : [0..2];", f"end=0 & s<{half}", steps, "end=1")
    return text.replace("endmodule", f"[] s={half} -> 0.5:(s'=0) + 0.5:(s'=-1);\nendmodule"), 0.5


CHAINS = {chain.__name__: chain for chain in (walk, restarts, square, cube, expander)}


def _timed(folder: Path, right: float, command: str, *arguments: object) -> tuple[str, bool]:
    try:
        seconds, said = cpu_seconds([script("deepdecs"), command, folder / "model.pm", *arguments], timeout=_TIMEOUT)
    except subprocess.SubprocessError as error:
        return f"`{command}` fails: {getattr(error, 'stderr', '') or 'timeout'}", False
    value = float(said) if command == "check" else json.loads((folder / "front.json").read_bytes())["values"][0][0]
    is_right = math.isclose(value, right, rel_tol=1e-9)
    return f"`{command}` {seconds:.1f} s{'' if is_right else f', wrong: {value}'}", is_right


def sizes(folder: Path) -> Iterator[Figure]:
    search = ("--maximise", QUERY, "--range", "x=0.5..1", "--grid", 0.25, "--out", folder)
    for name in os.environ.get("CHAINS", ",".join(CHAINS)).split(","):
        for states in map(int, os.environ.get("STATES", f"100,1000,10000,100000,{MAX_STATES}").split(",")):
            text, right = CHAINS[name](states)
            (folder / "model.pm").write_text(text, encoding="utf-8")
            runs = (
                _timed(folder, right, "check", QUERY, "--const", "x=0.75"),
                _timed(folder, right, "synthesise", *search),
            )
            measured, met = "; ".join(said for said, _ in runs), all(is_right for _, is_right in runs)
            yield Figure(f"{name}, {states:,} states", measured, "the known value", met)


BENCHMARKS = (sizes,)
