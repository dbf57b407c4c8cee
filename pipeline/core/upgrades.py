"""Files of earlier releases, brought to today's keys as they are read."""

from typing import Any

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


def upgrade(content: Content) -> Content:
    """A JSON file's content as today's release would have written it. No key is lost."""
    _add_warning_codes(content)
    return content
