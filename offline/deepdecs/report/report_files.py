"""The report's files."""

import base64
import dataclasses
import hashlib
from collections.abc import Iterator, Mapping
from typing import Any

import jinja2
import numpy as np

from deepdecs.io.tables import csv_text
from deepdecs.report.content import Findings
from deepdecs.report.figures import draw_figures
from deepdecs.report.page import ApplicationReport
from deepdecs_ros.atomic import to_json
from deepdecs_ros.bundle.contents import Bundle

Files = dict[str, str | bytes]


def report_files(findings: Findings, report: ApplicationReport) -> Files:
    """A study's report, by name within the output folder."""
    files: Files = {f"numbers/{name}.csv": text for name, text in _tables(findings)}
    files["numbers/report.json"] = _numbers(findings)
    return files | _page_files(report, findings.study.name, findings.bundle, {}, findings)


def check_files(report: ApplicationReport, title: str, bundle: Bundle, checksums: Mapping[str, str]) -> Files:
    """The report on a bundle that was checked without its study. `checksums` are of the files that it met."""
    return _page_files(report, title, bundle, checksums, None)


def _page_files(
    report: ApplicationReport, title: str, bundle: Bundle, checksums: Mapping[str, str], findings: Findings | None
) -> Files:
    figures = report.figures() | (draw_figures(findings) if findings else {})
    summary, animation = report.summary(), report.animation()
    own = {"bundle": hashlib.sha256(bundle.to_bytes()).hexdigest()}
    page = _render(
        title=title,
        bundle=bundle,
        report=report,
        summary=summary,
        figures=figures,
        findings=findings,
        animation=animation and base64.b64encode(animation).decode(),
        checksums={**own, **bundle.provenance.get("sha256", {}), **checksums},
    )
    files = report.files() | {f"figures/{name}.svg": svg for name, svg in figures.items()}
    if animation:
        files["figures/journey.gif"] = animation
    return files | {"summary.txt": summary.describe() + "\n", "report.html": page}


def _render(**values: Any) -> str:
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader("deepdecs.report", ""), autoescape=True, undefined=jinja2.StrictUndefined
    )
    pages.filters["unbroken"] = lambda sentence: sentence.replace(" %", "\N{NO-BREAK SPACE}%")
    pages.filters["kind"] = lambda block: type(block).__name__
    return pages.get_template("page.html").render(values)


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
            "closed_loops": [one.pack() for one in findings.closed_loops],
            "validation": findings.validation and findings.validation.pack(),
            "provenance": bundle.provenance,
        }
    )


def _tables(findings: Findings) -> Iterator[tuple[str, str]]:
    """Each CSV file's name and text."""
    bundle, policy = findings.bundle, findings.bundle.policy
    predictions = (
        [name, one.query, one.value, one.low, one.high, one.standard_error] for name, one in bundle.predictions.items()
    )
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
        [name, len(front), front.method, scores[name]["hypervolume"], scores[name]["igd"], front.gap]
        for name, front in findings.fronts.items()
    )
    yield "setups", csv_text(["setup", "points", "search", "hypervolume", "IGD", "proven gap"], setups)
    for name, front in findings.fronts.items():
        yield f"front_{name}", front.csv()
