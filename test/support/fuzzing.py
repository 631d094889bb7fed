"""Seeded mutation fuzzing of our readers: every input must end in a value or an InputError.

For a long run: `PYTHONPATH=test python -m support.fuzzing model|query|matrices|bundle SECONDS [SEED]`.
"""

import collections
import faulthandler
import hashlib
import itertools
import json
import logging
import random
import re
import sys
import tempfile
import time
import traceback
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from deepdecs import InputError, check
from deepdecs.io.matrices import read_matrices
from deepdecs.model.queries import storm
from deepdecs_ros.bundle.contents import Bundle, unzip_parts, zip_parts
from support import ROBOT_BUNDLE

NUMBERS = ["0", "1", "-1", "2", "0.5", "1e-400", "1e400", "1e99999999", "9" * 25, "9" * 5000, "007", "1.", ".5", "nan"]
ODD = ["\n", "\t", " ", "\0", "é", "²", "٣", "\ufeff", '"', "'", "\\", "//", "/*", "#", "(" * 300, "-" * 2000]
MATRICES = [
    "50 3\n4 43\n10 1\n2 9\n",
    ",0,1\n0,50,3\n1,4,43\n",
    'true;clear;blocked\n"clear";50;3\nblocked;4;43\n',
    "# counts\n[[[50, 3],\n [4, 43]],\n [[1 0] [0 1]]]\n",
    "verifier off\n5.0e+01\t3\n4\t43\n\nverifier on\n1\t2\n3\t4\n",
]
MODELS = [
    """dtmc
const N = 3; const double p = 1/N; const bool fair = true;
formula left = N - s;
global g : [0..2] init 1;
module m
  s : [0..N] init 0; b : bool;
  [go] s<N & left>0 -> p:(s'=min(s+1, N)) + (1-p):(b'=!b);
  [] s=N | !fair -> 0.5:(s'=mod(s, 2)) & (g'=floor(s/2)) + 0.5:true;
endmodule
module n = m [s=u, b=c] endmodule
rewards "r" [go] true : pow(2, s); b : s>0 ? 1/s : 0.5; endrewards
label "goal" = s=N & u>=1;
""",
    """dtmc // plain, so that Storm reads the text itself
evolve double x [0..0.5];
const int top = 2;
module m
  s : [0..top];
  [] s<2 -> 1/4:(s'=s+1) + 3/4:(s'=0);
  [] s=2 -> true;
endmodule
init s<=1 endinit
rewards true : 1; endrewards
label "goal" = s=top;
""",
]
MODEL_WORDS = re.split(" ", "0 / * - ^ % => <=> != ? : ( ) mod pow log max ceil round func init const double bool mdp")
QUERIES = [
    'P=? [!b U<=N+1 "goal"]',
    'P>=1/3 [F[1,3] s=1] & R{"r"}<7.5 [C<=4]',
    'filter(max, R{1}=? [F "goal"] / 2, s>0 & !"init")',
    "P=? [(G F b) & X (s<2 W u=1)]",
    'S>0.1 [P>0 [G>1 mod(s, 2)=0] {"init"}{min}]',
    'P=? [F s=2 || F{"r"}<=3 b] + T=? [F u=1] * R=? [I=2]',
    'const k = 2; label "l" = s>k; //objective, max\n"a": P=? [F<=k "l"];\n//constraint, min, 0.5\n1 - "a"',
]
QUERY_WORDS = MODEL_WORDS + re.split(" ", "P R S T A E F G U W X C I LRA Pmin filter sum first count [ ] { } || true")
#: Mutation mostly gives text that does not parse. These rules give text that does; the first of each is the simplest.
EXPRESSIONS = {
    "@number": [
        "s", "0", "1", "2", "0.1", "-1", "1e300", "(@number+@number)", "(@number-@number)", "(@number*@number)",
        "(@number/@number)", "mod(floor(@number),ceil(@number))", "pow(@number,@number)", "log(@number,2)",
        "min(@number,@number)", "floor(@number)", "round(@number)", "(@condition ? @number : @number)",
    ],
    "@condition": [
        "(s=1)", "true", "(@number<@number)", "(@number=@number)", "(@number>=@number)", "(!@condition)",
        "(@condition&@condition)", "(@condition=>@condition)",
    ],
}  # fmt: skip
FORMULAS = {
    "@number": [
        *EXPRESSIONS["@number"], *["P=? [@path]"] * 6, "S=? [@condition]", "R=? [F @condition]", "R=? [C<=@steps]",
        "R=? [C]", "R=? [S]", "R=? [I=@steps]", "T=? [F @condition]", "R=? [F @condition || F @condition]",
        "filter(max, @number, @condition)", "filter(avg, @number)", 'P=? [F{"r"}<=@steps @condition]',
    ],
    "@condition": [*EXPRESSIONS["@condition"], "b", '"goal"', '"init"', "P>0 [@path]", "P>=1/3 [@path]", "P<1 [@path]"],
    "@path": [
        "@condition", "@condition", "(X @path)", "(F @path)", "(G @path)", "(@path U @path)", "(!@path)",
        "(@path | @path)", "(G<=@steps @condition)", "(@condition W[@steps,@steps] @path)", "(F>@steps @path)",
    ],
    "@steps": ["1", "0", "2", "3", "N"],
}  # fmt: skip
JSON_VALUES = [None, True, 0, -1, 1, 2, 0.5, 1e308, 10**30, float("nan"), float("inf"), "", "x", [], [[]], [0], {}]


def mutated(rng, text, vocabulary):
    """With a few of its words dropped, repeated, swapped or replaced. Like mostly replaces like, to get further in."""
    words = re.findall(r'\s+|"\w+"|\d+\.\d+|\w+|[<>!=]=|->|\.\.|.', text, re.DOTALL)
    for _ in range(rng.choice([1, 1, 1, 2, 2, 4])):
        at, other = rng.randrange(len(words)), rng.randrange(len(words))
        action = rng.randrange(10)
        if action < 5:
            at = rng.choice([index for index, word in enumerate(words) if word.strip()] or [0])
            alike = [word for word in (*words, *vocabulary) if _sort(word) == _sort(words[at])]
            words[at] = rng.choice(NUMBERS if words[at][:1].isdigit() and rng.random() < 0.5 else alike)
        elif action == 5:
            words[at] = ""
        elif action == 6:
            words[at], words[other] = words[other], words[at]
        elif action == 7:
            words[at:at] = words[other : other + rng.randrange(1, 12)] * rng.choice([1, 1, 1, 300])
        else:
            words.insert(at, rng.choice(vocabulary if action == 8 else ODD + NUMBERS))
    return "".join(words)


def generated(rng, text, rules, depth=3):
    """With each @name replaced by one of its rules, and so on within that."""

    def replacement(match):
        choices = rules[match[0]]
        return generated(rng, rng.choice(choices) if depth > 0 else choices[0], rules, depth - 1)

    return re.sub(r"@\w+", replacement, text)


def _sort(word):
    return word[:1].isalpha(), word[:1].isupper(), word[:1].isdigit(), word[:1] == '"', word in set("+-*/^%")


def fuzz_model(rng, folder):
    text = rng.choice(MODELS)
    if rng.random() < 0.5:
        text = mutated(rng, text, MODEL_WORDS)
    else:
        spot = rng.choice(list(re.finditer(r"(?<![\w.])[0-9](?![\w.])", text)))
        number = generated(rng, rng.choice(["@number", "floor(@number)"]), EXPRESSIONS)
        text = text[: spot.start()] + number.replace("s", rng.choice("ss1")) + text[spot.end() :]
    (folder / "input").write_text(text, encoding="utf-8")
    chance, _ = check(folder / "input", ['filter(max, P=? [F "goal"], "init")', "filter(min, R=? [C<=3])"])
    assert 0 <= chance <= 1 + 1e-6


def fuzz_query(rng, folder):
    (folder / "model.pm").write_text(MODELS[0], encoding="utf-8")
    if rng.random() < 0.5:
        text = mutated(rng, rng.choice(QUERIES), QUERY_WORDS)
    else:
        text = generated(rng, rng.choice(["@number", "@condition", "P=? [@path]"]), FORMULAS)
    (folder / "input").write_text(text, encoding="utf-8")
    exact = check(folder / "model.pm", [folder / "input"])
    with mock.patch.object(storm, "_EXACT_TRANSITIONS", 0):  # as for a large model
        assert check(folder / "model.pm", [folder / "input"]) == pytest.approx(exact, rel=1e-4, abs=1e-4)


def fuzz_matrices(rng, folder):
    text = mutated(rng, rng.choice(MATRICES), [",", ";", "[", "]", "[[", "clear", "1,000", "inf", "\r", "x" * 140_000])
    content = bytearray(text.encode(rng.choice(["utf-8"] * 6 + ["utf-16", "utf-16-be", "utf-32"])))
    if content and rng.random() < 0.1:
        content[rng.randrange(len(content))] = rng.randrange(256)
    (folder / "input").write_bytes(content)
    counts = read_matrices(folder / "input", rng.choice([2, ["clear", "blocked"]]))
    assert counts.shape[1:] == (2, 2)
    assert counts.dtype.kind == "i"
    assert counts.min() >= 0


def fuzz_bundle(rng, folder):
    parts = unzip_parts(ROBOT_BUNDLE)
    name = rng.choice(sorted(parts))
    if name.endswith(".json") and rng.random() < 0.9:
        parts[name] = json.dumps(_mutated_json(rng, json.loads(parts[name]))).encode()
    else:
        parts[name] = _mutated_bytes(rng, parts[name])
    content = zip_parts(parts if name == "manifest.json" else _signed(parts))
    (folder / "input").write_bytes(_mutated_bytes(rng, content) if rng.random() < 0.1 else content)
    bundle = Bundle.load(folder / "input")
    assert bundle.id
    with np.errstate(all="ignore"):
        bundle.perceiver()


def _mutated_json(rng, value):
    if not (value and isinstance(value, (dict, list))) or rng.random() < 0.1:
        return rng.choice(JSON_VALUES)
    key = rng.choice(list(value)) if isinstance(value, dict) else rng.randrange(len(value))
    action = rng.random()
    if action < 0.1:
        del value[key]
    elif action < 0.2 and isinstance(value, list):
        value.append(value[key])
    else:
        value[key] = _mutated_json(rng, value[key])
    return value


def _mutated_bytes(rng, content):
    # Headers stand near the ends.
    at = rng.choice([rng.randrange(len(content)), rng.randrange(200) % len(content), -rng.randrange(2, 400)])
    return content[:at] + rng.choice([b"", rng.randbytes(1) + content[at + 1 :], b"\xff" * 4 + content[at + 4 :]])


def _signed(parts):
    """With the checksums, and each part's link to the one before, made right again."""

    def digest(content):
        return hashlib.sha256(content).hexdigest()

    def link(name, key, value):
        try:
            parts[name] = json.dumps({**json.loads(parts[name]), key: value}).encode()
        except (ValueError, TypeError):
            return  # this is the part that was spoilt

    network = sorted(set(parts) - {"manifest.json", "counts.json", "controller.json", "evidence.json"})
    link("counts.json", "perception", digest("".join(f"{name}:{digest(parts[name])}\n" for name in network).encode()))
    link("controller.json", "counts", digest(parts["counts.json"]))
    link("evidence.json", "controller", digest(parts["controller.json"]))
    link("manifest.json", "sha256", {name: digest(part) for name, part in parts.items() if name != "manifest.json"})
    return parts


TARGETS = {"model": fuzz_model, "query": fuzz_query, "matrices": fuzz_matrices, "bundle": fuzz_bundle}


def outcome(target, seed, folder):
    """Either "value" or "refused". Anything else that happens is raised."""
    try:
        TARGETS[target](random.Random(seed), folder)
    except InputError:
        return "refused"
    return "value"


def run_for(target, seconds, first_seed):
    """Prints each distinct failure with its seed. After a crash or a hang, the input is still in the folder."""
    folder, counts, seen = Path(tempfile.mkdtemp(prefix="fuzz-")), collections.Counter(), set()
    print(f"inputs are written to {folder}", flush=True)
    logging.disable()
    faulthandler.enable()
    deadline = time.monotonic() + seconds
    for seed in itertools.takewhile(lambda _: time.monotonic() < deadline, itertools.count(first_seed)):
        faulthandler.dump_traceback_later(600, exit=True)
        (folder / "seed").write_text(str(seed))
        began = time.process_time()
        try:
            counts[outcome(target, seed, folder)] += 1
        except Exception as error:
            counts["failed"] += 1
            frame = traceback.extract_tb(error.__traceback__)[-1]
            if (kind := (type(error), frame.filename, frame.lineno)) not in seen:
                seen.add(kind)
                print(f"seed {seed}: {frame.filename}:{frame.lineno}: {error!r:.200}", flush=True)
        if time.process_time() - began > 3:
            print(f"seed {seed}: took {time.process_time() - began:.0f} s", flush=True)
    print(f"{target}: {dict(counts)} in {time.process_time():.0f} s of CPU")
    return counts["failed"]


if __name__ == "__main__":
    sys.exit(bool(run_for(sys.argv[1], float(sys.argv[2]), int(sys.argv[3]) if sys.argv[3:] else 0)))
