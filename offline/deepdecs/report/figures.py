"""The report's figures as SVG text, in Okabe and Ito's colours, which colour-blind readers can tell apart."""

import io
import itertools
from collections.abc import Mapping
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from deepdecs.pipeline.measured_model import PERFECT
from deepdecs.report.content import Findings
from deepdecs.synthesis.results.front import Front
from deepdecs.synthesis.results.pareto import pareto_rows

COLOURS = ("#999999", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#8c6d31")
ACCENT, ALARM, INK = "#0072b2", "#d55e00", "#1f2933"
STYLE: Any = {
    "svg.fonttype": "none",
    "svg.hashsalt": "deepdecs",
    "text.parse_math": False,  # a name with $ in it is still a name
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.color": "#e8ebee",
    "axes.axisbelow": True,
    "legend.frameon": False,
    "figure.constrained_layout.use": True,
}


def svg(figure: Figure) -> str:
    """The same text for the same figure, ready to stand inside a page."""
    buffer = io.StringIO()
    figure.savefig(buffer, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return buffer.getvalue()[buffer.getvalue().index("<svg") :]


def draw_figures(findings: Findings) -> dict[str, str]:
    with matplotlib.rc_context(STYLE):
        figures = {"fronts": _fronts(findings)}
        if findings.evidence["calibration"]:
            figures["calibration"] = _calibration(findings.evidence["calibration"])
        return {name: svg(figure) for name, figure in figures.items()}


def _fronts(findings: Findings) -> Figure:
    """A panel for the first objective against each other one. The page finds the points by their group's id."""
    origin, objectives = findings.bundle.provenance, list(findings.study.requirements.objectives)
    others = range(1, len(objectives)) or [0]
    figure = Figure(figsize=(9, 4.6 * len(others)))
    for other, axes in zip(others, figure.subplots(len(others), squeeze=False)[:, 0], strict=True):
        colours = itertools.cycle(COLOURS)
        for number, (name, front) in enumerate(findings.fronts.items()):
            values = front.values[np.isfinite(front.values).all(axis=1)]
            colour = INK if name == PERFECT else ACCENT if name == origin["setup"] else next(colours)
            label, marker = {PERFECT: "perfect perception", "none": "no verifier"}.get(name, name), "osD^v"[number % 5]
            layer = 3 if name == origin["setup"] else 2
            axes.plot(
                values[:, 0],
                values[:, other],
                marker,
                ms=5,
                c=colour,
                mew=0,
                label=label,
                zorder=layer,
                gid=f"front-{number}-{other}",
            )
        _draw_bound(axes, findings.fronts[origin["setup"]], other)
        chosen = findings.fronts[origin["setup"]].values[origin["point"] - 1]
        axes.plot(
            chosen[0], chosen[other], "o", ms=14, mfc="none", mec=ALARM, mew=2, label="chosen", gid=f"chosen-{other}"
        )
        better = ["higher" if maximise else "lower" for maximise in front.maximise]
        axes.set(
            xlabel=f"{objectives[0]} ({better[0]} is better)", ylabel=f"{objectives[other]} ({better[other]} is better)"
        )
        _stretch_near_best(axes, front.maximise[other])
        axes.legend()
    return figure


def _draw_bound(axes: Any, front: Front, other: int) -> None:
    """The staircase beyond which no controller lies, as seen along the objectives that this panel leaves out."""
    if front.bound is None:
        return
    points = front.bound[:, [0, other]]
    points = points[np.isfinite(points).all(axis=1)]
    if len(points):
        points = points[pareto_rows(points * np.where(front.maximise, -1, 1)[[0, other]])]
        style = {"ls": "--", "lw": 1, "c": ACCENT, "marker": "x" if len(points) == 1 else "", "drawstyle": "steps-post"}
        axes.plot(*points.T, **style, label=f"bound: {front.proof()}", zorder=1, gid=f"bound-{other}")


def _stretch_near_best(axes: Any, maximise: bool) -> None:
    """A long tail of poor values would squash the part of the fronts in which the setups differ."""
    sign = -1 if maximise else 1
    costs = sign * np.concatenate([line.get_ydata() for line in axes.lines])
    costs = costs[np.isfinite(costs)]
    if not len(costs) or np.median(costs) - costs.min() >= np.ptp(costs) / 10:
        return
    # The scale is nearly even up to the median, and logarithmic from there on.
    best, unit = sign * costs.min(), max(np.median(costs) - costs.min(), np.ptp(costs) / 1e5)
    axes.set_yscale("function", functions=(lambda y: np.arcsinh((y - best) / unit), lambda y: np.sinh(y) * unit + best))
    steps = np.array([0, 1, 3, 10, 30, 100, 1e3, 1e4, 1e5])
    ticks = best + sign * unit * steps[steps <= np.ptp(costs) / unit]
    digits = 1 - int(np.floor(np.log10(unit)))
    axes.set_yticks(ticks.round(digits), [f"{tick:g}" for tick in ticks.round(digits)])
    axes.set_ylabel(f"{axes.get_ylabel()}, on a stretched scale")


def _calibration(summary: Mapping[str, Any]) -> Figure:
    figure = Figure(figsize=(5.5, 4))
    axes = figure.subplots()
    axes.axline((1, 1), slope=1, color=INK, lw=0.8)
    for (key, entry), colour in zip(summary.items(), (COLOURS[0], ACCENT), strict=False):
        confidence, accuracy, _ = np.array(entry["bins"]).T
        label = f"{key} scaling (T = {entry['temperature']:.3g}): error {entry['error']:.4f}"
        axes.plot(confidence, accuracy, "o-", ms=4, color=colour, label=label)
    axes.set(xlabel="confidence", ylabel="share of predictions that are right")
    axes.legend()
    return figure
