"""Run the BIDS validator on the chosen subjects and the top level alone."""

import os
import subprocess
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import msgspec

from ...pipeline.core.errors import InvalidBids
from ...pipeline.core.files import read_text, write_atomic
from ...pipeline.core.notices import Notice
from ...pipeline.scans.runs import DESCRIPTION, stem_of

# Errors that leave in doubt which file is what. Tables, sidecars and images are checked by our
# own reader, which mends what it can: the subject is waiting.
_FATAL = {
    "ALL_FILENAME_RULES_HAVE_ISSUES": "the name fits no BIDS rule",
    "DATATYPE_MISMATCH": "the file is in the wrong folder",
    "ENTITY_NOT_IN_RULE": "the name has an entity that is not allowed here",
    "ENTITY_WITH_NO_LABEL": "an entity has no label",
    "EXTENSION_MISMATCH": "the extension is not allowed here",
    "FILENAME_MISMATCH": "the entities are misspelled or out of order",
    "INVALID_ENTITY_LABEL": "a label has characters that are not allowed",
    "INVALID_LOCATION": "the file is in the wrong folder",
    "MISSING_DATASET_DESCRIPTION": "the file is missing",
    "MISSING_REQUIRED_ENTITY": "the name lacks a required entity",
    "NOT_INCLUDED": "the name is not part of BIDS",
}
_FATAL_IN_DESCRIPTION = {
    "JSON_INVALID": "it is not valid JSON",
    "JSON_KEY_REQUIRED": "Name or BIDSVersion is missing",
}


class _Issue(msgspec.Struct):
    code: str
    severity: str = ""
    location: str = DESCRIPTION


class _Issues(msgspec.Struct):
    issues: list[_Issue]


class _Report(msgspec.Struct):
    issues: _Issues


def validator_command(dataset: Path) -> list[str]:
    """The package's own launcher would grant network and write access."""
    import bids_validator_deno
    from deno import find_deno_bin

    bundle = Path(bids_validator_deno.__file__).with_name("bids-validator.js")
    permissions = ["--allow-read", "--allow-env", "--no-prompt", "--no-config", "--no-code-cache"]
    return [
        os.fsdecode(find_deno_bin()),
        "run",
        *permissions,
        str(bundle),
        str(dataset),
        "--format",
        "json",
    ]


def _link_view(root: Path, subjects: list[str], view: Path) -> None:
    files = [
        Path(entry)
        for entry in os.scandir(root)
        if entry.is_file() and not entry.name.startswith("participants.")
    ]
    for subject in subjects:
        for folder, _, names in os.walk(root / f"sub-{subject}", followlinks=True):
            files += [Path(folder, name) for name in names]
    view.mkdir()
    for file in filter(Path.exists, files):
        link = view / file.relative_to(root)
        link.parent.mkdir(parents=True, exist_ok=True)
        if link == view / DESCRIPTION:  # with a byte-order mark, the validator sees no keys
            write_atomic(link, read_text(file))
        else:
            link.symlink_to(file)


@dataclass(frozen=True)
class BidsFindings:
    """By subject: what stops it, and what it is only told about."""

    refusals: dict[str, InvalidBids]
    notes: dict[str, Notice]


class BidsCheck:
    """Starts at once, and runs while the data set is being indexed."""

    def __init__(self, root: Path, subjects: list[str], scratch: Path) -> None:
        self.root, self.subjects, self.report = root, subjects, scratch / "validator.json"
        _link_view(root, subjects, scratch / "view")
        environment = {**os.environ, "DENO_DIR": str(scratch / "deno"), "DENO_NO_UPDATE_CHECK": "1"}
        self.process: subprocess.Popen[bytes] | None = None
        with self.report.open("wb") as output, suppress(OSError):
            self.process = subprocess.Popen(
                validator_command(scratch / "view"),
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=subprocess.PIPE,
                env=environment,
            )

    def stop(self) -> None:
        if self.process:
            self.process.kill()
            self.process.wait()

    def _errors(self) -> list[_Issue] | None:
        """None if the validator could not run, as under a limit on virtual memory."""
        if self.process:
            self.process.communicate()
        try:
            issues = msgspec.json.decode(self.report.read_bytes(), type=_Report).issues.issues
        except msgspec.DecodeError:
            return None
        return [issue for issue in issues if issue.severity == "error"]

    def findings(self, read: list[Path]) -> BidsFindings:
        """Only the description, the images that are ``read`` and their sidecars can be fatal."""
        errors = self._errors()
        stems = {path.parent / stem_of(path) for path in read}
        if errors is None:
            note = "The BIDS validator could not run here, so the names were not checked."
            return BidsFindings({}, dict.fromkeys(self.subjects, Notice("bids-validator", note)))
        refusals: dict[str, InvalidBids] = {}
        codes: dict[str, set[str]] = {}
        for issue in errors:
            location = issue.location.lstrip("/")
            path = self.root / location
            owners = [
                subject for subject in self.subjects if location.startswith(f"sub-{subject}/")
            ]
            cause = _FATAL.get(issue.code) if path.parent / stem_of(path) in stems else None
            if location == DESCRIPTION:
                cause = (_FATAL | _FATAL_IN_DESCRIPTION).get(issue.code)
            if not cause:
                for subject in owners or self.subjects:
                    codes.setdefault(subject, set()).add(issue.code.lower().replace("_", " "))
                continue
            refusal = InvalidBids(
                f"{path}: invalid BIDS, as {cause} ({issue.code}); correct it, or use "
                "--skip-bids-validation"
            )
            if not owners:
                raise refusal
            refusals.setdefault(owners[0], refusal)
        notes = {
            subject: Notice(
                "bids-validator",
                "The BIDS validator finds fault with some files "
                f"({'; '.join(sorted(found))}), but "
                "the run went on.",
            )
            for subject, found in codes.items()
        }
        return BidsFindings(refusals, notes)
