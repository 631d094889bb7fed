"""Results as text for stdout, read from the files that a study's stages wrote."""

import json
import textwrap
from pathlib import Path

import numpy as np

from deepdecs.quantify.evidence import Evidence
from deepdecs.report.content import Result
from deepdecs.synthesis.results.front import Front
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.sim.verdict import CANNOT_TELL, DISAGREES, Verdict, overall

_WIDTH, _MAX_LINES, _MAX_VERDICT_LINES = 100, 25, 6
#: The heading in summary.txt.
_CAVEATS = "Caveats:"


def perception_summary(out: Path) -> str:
    stored = json.loads((out / "evidence.json").read_text(encoding="utf-8"))
    evidence = Evidence.unpack(stored)
    overall = evidence.counts.sum(axis=0)
    accuracy = (np.diag(overall) / overall.sum(axis=1)).mean()
    inputs = stored["calibration"].get("counted_on", "test inputs")
    lines = [f"Network: balanced accuracy {accuracy:.2%} on {overall.sum():,} {inputs}"]
    if "after" in (calibration := stored["calibration"]):
        before, after = calibration["before"], calibration["after"]
        errors = f"{before['error']:.4f} before, {after['error']:.4f} after"
        lines.append(f"  temperature {after['temperature']:.4g}: calibration error {errors}")
    for verifier in evidence.verifiers:
        for grade, counts in enumerate(evidence.keeping([verifier.name]).counts):
            right = f", {np.trace(counts) / counts.sum():.2%} of them right" if counts.any() else ""
            lines.append(f"  {verifier.describe(grade)}: {counts.sum() / overall.sum():.2%} of the inputs{right}")
    return "\n".join(lines)


def setups_summary(out: Path) -> str:
    stored = json.loads((out / "setups.json").read_text(encoding="utf-8"))
    lines = [f"Fronts, with hypervolume from ({', '.join(f'{value:g}' for value in stored['reference'])}):"]
    for name, setup in stored["setups"].items():
        if setup:
            distance = "" if setup["igd"] is None else f", IGD {float(setup['igd']):.4g}"
            lines.append(
                f"  {name}: hypervolume {setup['hypervolume']:.7g}{distance}; {Front.unpack(setup['front']).describe()}"
            )
        else:
            lines.append(f"  {name}: no controller")
    return "\n".join(lines)


def bundle_summary(bundle: Bundle, path: Path) -> str:
    origin = bundle.provenance
    lines = [f"Controller: point {origin['point']} of setup {origin['setup']}, in {path}"]
    lines += [
        f"  {name} = {one.value:.6g}; from {one.low:.6g} to {one.high:.6g} at {100 * bundle.confidence:g} % confidence"
        for name, one in bundle.predictions.items()
    ]
    lines += [f"  note: {note}" for note in origin.get("notes", [])]
    return "\n".join([*lines, *(f"  {row}" for row in bundle.policy.grid())])


def run_summary(study: Path, out: Path, in_bulk: Result | None, through_nodes: Result | None, *, in_full: bool) -> str:
    """The result, the verdict and what to do next. Unless `in_full`, as much of the report's first screen as fits."""
    checks = {"In bulk": in_bulk, "Through the ROS nodes": through_nodes}
    done = {where: check for where, check in checks.items() if check}
    conclusion = overall(check.conclusion for check in done.values()) if done else ""
    findings = " ".join(f"{where}: {_findings(check)}." for where, check in done.items())
    verdict = f"Verdict: {conclusion.upper()}. {findings}" if done else "Verdict: none, as the study has no simulation."
    ending = ["", *textwrap.wrap(verdict, _WIDTH, subsequent_indent="  ", max_lines=_MAX_VERDICT_LINES)]
    ending += [f"Next: {_next_step(conclusion, study, out)}", f"Report: {out / 'report.html'}"]

    screen = (out / "summary.txt").read_text(encoding="utf-8").rstrip()
    if in_full:
        return "\n".join([screen, *ending])
    room, caveats = _MAX_LINES - len(ending), screen.partition(f"\n{_CAVEATS}")[2].split("\n  - ")[1:]
    lines = "\n\n".join(screen.split("\n\n")[:2]).splitlines()[: room - 2 * bool(caveats)]
    if caveats:
        lines.append(_CAVEATS)
        while caveats and len(lines) + len(caveats[0].splitlines()) + (len(caveats) > 1) <= room:
            lines += f"  - {caveats.pop(0)}".splitlines()
        lines += ["  - more is in the report, and under --verbose"] * bool(caveats)
    return "\n".join([*lines, *ending])


def _findings(check: Result) -> str:
    verdict = getattr(check, "verdict", check)
    return verdict.findings if isinstance(verdict, Verdict) else f"it {check.conclusion}"


def _next_step(conclusion: str, study: Path, out: Path) -> str:
    if conclusion == DISAGREES:
        return f"do not deploy it. `deepdecs run {study} --out {out} --verbose` shows each comparison"
    if conclusion == CANNOT_TELL:
        return "for a verdict, give the study more data or a longer simulation, and run it again"
    return f"ros2 launch deepdecs_ros deploy.launch.py bundle:={out / 'controller.bundle'}"
