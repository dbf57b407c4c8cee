"""Files of earlier releases, brought to today's keys as they are read."""

import re
from contextlib import suppress
from typing import Any

from .quantities import DIFFUSIVITY

Content = dict[str, Any]
# Releases up to cbf4101 stored a warning's words alone.
_CODES_BY_WORDS = {
    "No scanner file": "no-scanner-file",
    "off the cord": "off-cord",
    "was denoised": "denoised",
    "are clipped": "clipped",
    "it is unclear": "unclear-gain",
    "too few volumes": "too-few-volumes",
    "bvec": "bvec",
    "Not the planned table": "wrong-table",
    "do not compare": "unlike-tables",
    "breaks the limit": "broken-guard",
    "More than the table differs": "unlike-scans",
    "cannot be measured": "not-measurable",
    "not repeats": "not-repeats",
    "(--max-fit-b).": "tensor-shells",
    "There is no repeat": "no-repeat",
}


def _add_warning_codes(content: Content) -> None:
    texts = content.get("Warnings", content.get("Notes"))
    if isinstance(texts, list) and "WarningCodes" not in content:
        content["WarningCodes"] = [
            next((code for words, code in _CODES_BY_WORDS.items() if words in str(text)), "other")
            for text in texts
        ]


# The design settings, by the key under which a plan without settings says what was asked for.
_REQUEST_KEYS = {
    "B0Volumes": "b0_volumes", "Target": "target", "Model": "model", "Noise": "noise",
    "Aggregate": "aggregate", "KnownS0": "known_s0", "PriorShape": "prior_shape",
    "FARange": "fa_range", "MDRange": "md_range", "EchoTimeCost": "te_cost",
    "Optimizer": "optimizer", "Seed": "seed",
}  # fmt: skip
_CRITERIA_BY_WORDS = {"weighted": "trace-wls", "ordinary": "trace-ols", "summed": "trace"}


def _add_design_settings(plan: Content) -> None:
    criteria = (name for word, name in _CRITERIA_BY_WORDS.items() if word in plan["Criterion"])
    design = {name: plan[key] for key, name in _REQUEST_KEYS.items() if key in plan} | {
        "directions": max(plan["Directions"], 6),
        "b_value": "auto" if plan.get("FreeB") else plan["BValue"],
        "criterion": next(criteria, "hypervolume"),
        "hardware": {
            re.sub(r"(?<=.)([A-Z])", r"_\1", key).lower(): value
            for key, value in plan["Hardware"].items()
        },
    }
    plan["Settings"] = (plan.get("Settings") or {}) | {"design": design}


def _add_given_prior(plan: Content) -> None:
    """Only the prior with its margin and its averages was stored."""
    sigma = plan["Prior"]["Sigma"] * plan["Settings"]["design"].get("averages", 1) ** 0.5
    plan["GivenPrior"] = plan["Prior"] | {"Measured": False, "Sigma": min(sigma, 1)}


def _add_changes(content: Content) -> None:
    """Gains without a kind of change are those of a scaled tensor."""
    check = content.get("LastCheck", content)
    if check.get("Detect"):
        return
    check["Detect"] = [DIFFUSIVITY]
    for name, gain in content["Improvement"].items():
        if name != "Angle":
            gain |= {"Change": DIFFUSIVITY, "ByChange": {"Diffusivity": gain["ScanTimeRatio"]}}
    if "LastCheck" in content:
        design = content["Settings"]["design"]
        design |= {"detect": [DIFFUSIVITY], "defaults": [["detect", [DIFFUSIVITY]]]}


def _add_detectable_changes(plan: Content) -> None:
    """N volumes with a scan time of r detect sqrt(r N0 / N) of the change that N0 volumes do."""
    check, present = plan["LastCheck"], plan["References"]["Present"]["Volumes"]
    if check["PresentAssumed"]:  # 30 directions in each shell, and 5 b=0 volumes
        present = 5 + 30 * check["Present"].count("directions")
    length = plan["Table"]["Volumes"] / check.setdefault("PresentVolumes", present)
    length *= (plan.get("Costs") or {}).get("Pace", 1)
    for gain in plan["Improvement"].values():
        if gain.get("Measurable") is not False:
            ratio = round((gain["ScanTimeRatio"] / length) ** 0.5, 4)
            gain.setdefault("DetectableChangeRatio", ratio)


def _add_identities(validation: Content) -> None:
    """Only a description of each table was stored, such as "30 directions at b = 800 + 5 b=0"."""
    for scheme in validation["Schemes"].values():
        shells = re.findall(r"at b = ([\d.]+) \+", scheme["Description"])
        scheme.setdefault("Protocol", {"Shells": list(map(float, shells))})


def upgrade(content: Content) -> Content:
    """A JSON file's content as today's release would have written it. No key is lost."""
    _add_warning_codes(content)
    with suppress(LookupError, TypeError, AttributeError):  # the reader names what is damaged
        used = content.get("Settings") or {}
        is_plan = "TableRAS" in content
        if is_plan and not used.get("design"):
            _add_design_settings(content)
        if is_plan and "GivenPrior" not in content:
            _add_given_prior(content)
        if content.get("Improvement"):
            _add_changes(content)
        if content.get("Improvement") and "Present" in content.get("References", ()):
            _add_detectable_changes(content)
        if "Schemes" in content:
            _add_identities(content)
        if "VoxelCount" in content and content.get("Protocol"):  # a prior that was measured
            content.setdefault("Scan", {"Volumes": len(content["Protocol"])})
        if "AxisRAS" in content and used.get("region"):
            content.setdefault("Anatomy", used["region"]["anatomy"])
    return content
