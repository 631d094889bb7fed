"""The report's files."""

import base64
import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any

import jinja2
import numpy as np

from deepdecs.files.spreadsheet import csv_text
from deepdecs.report.content import Findings
from deepdecs.report.figures import draw_figures
from deepdecs.worlds.crowd.report.content import counts_apart, outcome_rows, site_tables, world_assumptions
from deepdecs.worlds.crowd.report.figures import draw_site_figures
from deepdecs.worlds.crowd.results import SiteResults
from deepdecs_ros.atomic import to_json
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.installation import require
from deepdecs_ros.worlds.verdict import Verdict


def report_files(findings: Findings) -> dict[str, str | bytes]:
    """A study's report, by name within the output folder."""
    figures = draw_figures(findings)
    tables = dict(_tables(findings))
    if findings.site and findings.bundle.world:
        figures |= draw_site_figures(findings.site, findings.bundle.world)
        tables |= site_tables(findings.site)
    files = _in_folders(figures, tables) | {"numbers/report.json": _numbers(findings)}
    animation = _animation(findings) if findings.validation else None
    if animation:
        files["figures/journey.gif"] = animation
    embedded = base64.b64encode(animation).decode() if animation and findings.site else None
    page = _render("page.html", findings=findings, figures=figures, animation=embedded, **vars(findings))
    return files | {"report.html": page}


def validation_files(bundle: Bundle, results: SiteResults) -> dict[str, str | bytes]:
    """The report on a crowd bundle that was validated without its study, by name within the output folder."""
    assert bundle.world, "only a crowd bundle can drive among people"
    figures = draw_site_figures(results, bundle.world)
    tables = dict(site_tables(results)) | {"validation": _verdicts_csv([(results.picked.setting, results.verdict)])}
    assumptions = world_assumptions(bundle.world)
    page = _render("page.check.html", bundle=bundle, site=results, figures=figures, assumptions=assumptions)
    return _in_folders(figures, tables) | {"report.html": page}


def _in_folders(figures: dict[str, str], tables: dict[str, str]) -> dict[str, str | bytes]:
    files: dict[str, str | bytes] = {f"figures/{name}.svg": svg for name, svg in figures.items()}
    return files | {f"numbers/{name}.csv": text for name, text in tables.items()}


def _render(template: str, **values: Any) -> str:
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader("deepdecs.report", ""), autoescape=True, undefined=jinja2.StrictUndefined
    )
    pages.globals.update(outcome_rows=outcome_rows, counts_apart=counts_apart)
    pages.filters["unbroken"] = lambda sentence: sentence.replace(" %", "\N{NO-BREAK SPACE}%")
    return pages.get_template(template).render(values)


def _animation(findings: Findings) -> bytes | None:
    """A GIF of a short journey, if the study's world is simulated. That needs Box2D, so it is imported only now."""
    bundle, seed = findings.bundle, findings.study.seed
    if not bundle.world:
        return bytes(require("deepdecs_ros.worlds.paper.animation").animate(bundle, seed=seed))
    if bundle.provenance.get("recording", {}).get("made_up"):
        return bytes(require("deepdecs.worlds.crowd.report.animation").animate_crowd(bundle, seed=seed))
    return None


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
    if findings.site:
        yield "validation", _verdicts_csv([(findings.site.picked.setting, findings.site.verdict)])
    else:
        yield "validation", _verdicts_csv(enumerate(findings.journeys.verdicts if findings.journeys else (), 1))


def _verdicts_csv(verdicts: Iterable[tuple[float, Verdict]]) -> str:
    """Each verdict comes with its point of the front."""
    ends = [side + end for side in ("predicted", "observed") for end in ("", " low", " high")]
    rows = []
    for point, verdict in verdicts:
        for one in verdict.comparisons:
            values = [one.predicted, *one.predicted_interval, one.observed, *one.observed_interval]
            rows.append([point, verdict.tally.legs, one.name, *values, one.p_value, one.agrees])
    return csv_text(["point", "legs", "quantity", *ends, "p", "agrees"], rows)
