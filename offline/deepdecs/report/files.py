"""The report's files."""

import dataclasses
from collections.abc import Iterator

import jinja2
import numpy as np

from deepdecs.files.spreadsheet import csv_text
from deepdecs.report.content import Findings
from deepdecs.report.figures import draw_figures
from deepdecs_ros.atomic import to_json
from deepdecs_ros.installation import require


def report_files(findings: Findings) -> dict[str, str | bytes]:
    """By name within the output folder."""
    figures = draw_figures(findings)
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader("deepdecs.report", ""), autoescape=True, undefined=jinja2.StrictUndefined
    )
    files: dict[str, str | bytes] = {f"figures/{name}.svg": svg for name, svg in figures.items()}
    files |= {f"numbers/{name}.csv": text for name, text in _tables(findings)}
    files["numbers/report.json"] = _numbers(findings)
    if findings.validation:
        files["figures/journey.gif"] = require("deepdecs_ros.simulation.animation").animate(
            findings.bundle, seed=findings.study.seed
        )
    files["report.html"] = pages.get_template("page.html").render(findings=findings, figures=figures, **vars(findings))
    return files


def _numbers(findings: Findings) -> str:
    bundle = findings.bundle
    return to_json(
        {
            "bundle": bundle.id,
            "confidence": bundle.confidence,
            "predictions": {name: dataclasses.asdict(one) for name, one in bundle.predictions.items()},
            "policy": bundle.policy.pack(),
            "evidence": findings.evidence,
            **findings.comparison,
            "verdict": findings.verdict and findings.verdict.pack(),
            "validation": findings.validation and findings.validation.pack(),
            "provenance": bundle.provenance,
        }
    )


def _tables(findings: Findings) -> Iterator[tuple[str, str]]:
    bundle, policy = findings.bundle, findings.bundle.policy
    predictions = ([name, *dataclasses.astuple(one)] for name, one in bundle.predictions.items())
    yield "predictions", csv_text(["objective", "query", "value", "low", "high", "standard error"], predictions)
    choices = (
        [policy.describe_situation(key), *choice] for key, row in sorted(policy.table.items()) for choice in row.items()
    )
    yield "controller", csv_text(["situation", "action", "probability"], choices)
    cells = (
        [title, policy.classes[true], policy.classes[seen], int(count)]
        for title, matrix in findings.matrices()
        for (true, seen), count in np.ndenumerate(matrix)
    )
    yield "matrices", csv_text(["outcome", "true class", "predicted class", "count"], cells)
    scores = findings.comparison["setups"]
    setups = (
        [name, len(front), front.method, scores[name]["hypervolume"], scores[name]["igd"]]
        for name, front in findings.fronts.items()
    )
    yield "setups", csv_text(["setup", "points", "search", "hypervolume", "IGD"], setups)
    for name, front in findings.fronts.items():
        yield f"front_{name}", front.csv()
    rows = (
        [
            point,
            verdict.tally.legs,
            one.name,
            one.predicted,
            *one.predicted_interval,
            one.observed,
            *one.observed_interval,
            one.p_value,
            one.agrees,
        ]
        for point, verdict in enumerate(findings.validation.verdicts if findings.validation else (), 1)
        for one in verdict.comparisons
    )
    header = [
        "point",
        "legs",
        "quantity",
        "predicted",
        "predicted low",
        "predicted high",
        "observed",
        "observed low",
        "observed high",
        "p",
        "agrees",
    ]
    yield "validation", csv_text(header, rows)
