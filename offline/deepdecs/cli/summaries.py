"""Results as text for stdout, read from the files that a study's stages wrote."""

import json
from pathlib import Path

import numpy as np

from deepdecs.quantify.evidence import Evidence
from deepdecs.synthesis.results.front import Front
from deepdecs_ros.bundle.contents import Bundle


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


def report_summary(out: Path) -> str:
    """The report's first screen."""
    return f"\n{(out / 'summary.txt').read_text(encoding='utf-8')}Report: {out / 'report.html'}"
