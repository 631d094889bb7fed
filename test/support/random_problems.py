"""Small random synthesis problems, whose controllers can all be tried."""

import itertools

import numpy as np

from deepdecs.model.language.parser import parse_program
from deepdecs.model.language.source import ModelText, with_ranges
from deepdecs.model.queries.pctl import parse_query
from deepdecs.synthesis.results.requirements import Objective, Requirements
from deepdecs.synthesis.search.strategy import build_problem

#: The first four have the structure that an LP needs. The next four nearly have it.
KINDS = (
    *("once", "retry", "for ever", "stages"),
    *("faint memory", "faint influence", "shared stages", "hidden draw"),
    "tangle",
)
UNBOUNDED = (
    'P=? [F "failed"]',
    'P=? [!"failed" U "done"]',
    'P=? [G !"done"]',
    'R{"a"}=? [F "over"]',
    'R{"b"}=? [F "over"]',
    'R{"a"}=? [F "over"]',
    'R{"b"}=? [F "over"]',
)
BOUNDED = ('R{"a"}=? [C<=14]', 'R{"b"}=? [C<=9]', 'R{"b"}=? [C<=14]', 'P=? [F<=11 "failed"]')
ODD = ('R{"a"}=? [F "done"]', "P=? [X s=1]")


def _draw(random, updates, *, zeros=0.0, nudge=""):
    """A random distribution over the updates. `nudge` is moved from the first to the last."""
    weights = random.integers(1, 9, len(updates)) * (random.random(len(updates)) >= zeros)
    weights[random.integers(len(updates))] += 1
    if not nudge and random.random() < 0.1:  # the others become rare events
        weights[weights.argmax()] *= 10 ** random.integers(2, 8)
    chances = [f"{weight}/{weights.sum()}" for weight in weights]
    if nudge:
        chances[0], chances[-1] = f"({chances[0]}-{nudge})", f"({chances[-1]}+{nudge})"
    return " + ".join(f"{chance}:{update}" for chance, update in zip(chances, updates, strict=True))


def _choice(name, actions, continuous, update):
    """The declarations, and the updates that take action `name`."""
    if not continuous:
        return f"const int {name};", update(name)
    shares = [f"{name}_{action}" for action in range(actions - 1)]
    branches = zip([*shares, f"(1-{'-'.join(shares)})"], range(actions), strict=True)
    return " ".join(f"const double {one};" for one in shares), " + ".join(f"{p}:{update(a)}" for p, a in branches)


def _rewards(random, conditions):
    low = -2 if random.random() < 0.1 else 0
    scales = [1] * 20 + [1e-4, 1e5]
    return "\n".join(
        f'rewards "{name}" false : 1; '
        + " ".join(
            f"{one} : {random.integers(low, 9)}*{random.choice(scales):f};"
            for one in conditions
            if random.random() < 0.8
        )
        + " endrewards"
        for name in "ab"
    )


def rounds_model(random, kind, continuous):
    """A round draws a class k, observes it as o, chooses an action c, and then ends, repeats or goes on a stage."""
    stages = 2 if "stages" in kind else 1
    actions, seen = int(random.integers(2, 4)), 2 if stages == 2 else 3
    faint = f"1/{10 ** random.integers(2, 7)}"
    nudge = {"faint memory": f"(k=1?{faint}:0)", "faint influence": f"(c=1?{faint}:0)"}.get(kind, "")
    classes, observations = ["(k'=0)", "(k'=1)"], [f"(o'={o})&(s'=2)" for o in range(seen)]
    lines = ["[] s=0 -> " + _draw(random, [f"{k}&(s'=1)" for k in classes], nudge=nudge) + ";"]
    if kind == "hidden draw":  # the class of the first round stays
        lines = [lines[0].replace("s=0", "s=0 & c=0"), "[] s=0 & c>0 -> (s'=1);"]
    lines += [f"[] s=1 & k={k} -> {_draw(random, observations, zeros=0.15)};" for k in (0, 1)]
    declarations = {}
    for stage, o in itertools.product(range(stages), range(seen)):
        name = f"x{o}" if kind == "shared stages" else f"x{stage}{o}"
        declarations[name], updates = _choice(name, actions, continuous, lambda a: f"(c'={a})&(s'=3)")
        lines.append(f"[] s=2 & z={stage} & o={o} -> {updates};")
    waits = kind != "once" and random.random() < 0.5
    for stage, k, c in itertools.product(range(stages), (0, 1), range(actions)):
        outcomes = ["(s'=4)", "(s'=5)"] if kind != "for ever" else []
        outcomes += ["(s'=0)"] * (kind != "once") + ["(s'=0)&(z'=1)"] * (stage + 1 < stages)
        updates = "(s'=0)" if waits and c == 1 else _draw(random, outcomes, zeros=0.3)
        lines.append(f"[] s=3 & z={stage} & k={k} & c={c} -> {updates};")
    cases = [f"s=3 & k={k} & c={c}" for k in (0, 1) for c in range(actions)]
    return f"""dtmc {" ".join(declarations.values())}
        module m s : [0..5]; z : [0..1]; k : [0..1]; o : [0..2]; c : [0..{actions - 1}];
        {chr(10).join(lines)}
        [] s>3 -> true; endmodule
        label "done" = s=4; label "failed" = s=5; label "over" = s>3;
        {_rewards(random, cases)}"""


def tangled_model(random, continuous):
    """Any state may read any parameter, or two of them, and lead anywhere."""
    names, lines = ["p", "q", "r"], []
    for state in range(5):
        first, second = random.choice(names, 2, replace=False)
        targets = [f"(s'={target})" for target in random.integers(7, size=3)]
        if random.random() < 0.2:
            updates = _draw(random, targets)
        elif continuous:
            forms = [
                (first, f"(1-{first})/3", f"(1-{first})*2/3"),
                (f"{first}*{second}", f"{first}*(1-{second})", f"(1-{first})"),
            ]
            updates = " + ".join(f"{p}:{one}" for p, one in zip(forms[random.integers(2)], targets, strict=True))
        else:
            a, b, c = random.integers(7, size=3)
            next_depth = random.choice([second, "1"])
            updates = f"2/3:(s'={first}=0 ? {a} : {first}>{next_depth} ? {b} : {c}) + 1/3:{targets[0]}"
        lines.append(f"[] s={state} -> {updates};")
    declarations = " ".join(f"const {'double' if continuous else 'int'} {name};" for name in names)
    return f"""dtmc
        {declarations}
        module m s : [0..6];
        {chr(10).join(lines)}
        [] s>4 -> true; endmodule
        label "done" = s=5; label "failed" = s=6; label "over" = s>4;
        {_rewards(random, [f"s={state}" for state in range(5)])}"""


def random_problem(seed, kind, *, continuous, objectives):
    """The problem, and as columns all its controllers or, if it is continuous, its corners and many others."""
    random = np.random.default_rng(seed)
    text = tangled_model(random, continuous) if kind == "tangle" else rounds_model(random, kind, continuous)
    ranges = dict.fromkeys("pqr", (0, 1 if continuous else 2)) if kind == "tangle" else {}
    program = parse_program(with_ranges(ModelText.of("model.pm", text), ranges))
    pool = BOUNDED[:3] if kind == "for ever" else UNBOUNDED if random.random() < 0.7 else UNBOUNDED + BOUNDED + ODD
    texts = [str(text) for text in random.choice(pool, objectives + random.integers(not objectives, 3))]
    # Most requirements point the natural way.
    higher = [("U" in text) != (random.random() < 0.25) for text in texts]
    all_objectives = [Objective(text, parse_query(program, text), up) for text, up in zip(texts, higher, strict=True)]
    unlimited = build_problem(program, Requirements(all_objectives, []), None)
    space = unlimited.space.on_grid(1)
    columns = space.enumerated(0, int(space.size))
    if continuous and space.axes:
        genes = random.random((3000, space.genes))
        columns = np.hstack(
            [columns, unlimited.space.decode(np.where(random.random(genes.shape) < 0.6, genes.round(), genes))]
        )
    constraints = []
    for aim, values in list(zip(all_objectives, unlimited.evaluator.values(columns), strict=True))[objectives:]:
        # Often a controller's own value, so that there are ties on the threshold.
        threshold = round(float(np.nan_to_num(random.choice(values), posinf=20)), random.choice([1, 2, 15]))
        threshold = min(max(threshold, 0), 1) if aim.name[0] == "P" else threshold
        relation = "<>"[aim.maximise] + "=" * (random.random() < 0.7)
        constraints.append(parse_query(program, aim.name.replace("=?", f"{relation}{threshold:.15f}")))
    return build_problem(program, Requirements(all_objectives[:objectives], constraints), None), columns
