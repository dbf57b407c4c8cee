"""The Boutiques descriptor and the reference pages, generated from the code.

python -m tools.describe {boutiques,flags,api,references}
"""

import argparse
import json
import sys
from pathlib import Path
from typing import Any

from dwiplan.bids_app.cli import app_parser, dicom, phantom, scheme_parser
from dwiplan.bids_app.cli.parsing import count, number
from dwiplan.bids_app.options import derivatives_path, table_or_kit
from dwiplan.bids_app.reports.methods import REFERENCES
from dwiplan.pipeline.core.version import VERSION

from .describe_api import api_reference

_NO_INPUT = ("help", "help_all", "version", "command")
_WRITTEN = ("output_dir", "work_dir", "bids_database_dir")  # need not exist, so not files


def _input(action: argparse.Action) -> dict[str, Any]:
    flag = next((name for name in action.option_strings if name.startswith("--")), None)
    name = flag[2:].replace("-", "_") if flag else action.dest
    kind = (
        "Flag"
        if action.nargs == 0
        else "Number"
        if action.type in (int, count, number)
        else "String"
    )
    if action.type in (Path, derivatives_path, table_or_kit) and name not in _WRITTEN:
        kind = "File"
    entry: dict[str, Any] = {
        "id": name,
        "name": name,
        "description": action.help,
        "type": kind,
        "optional": bool(flag),
        "value-key": f"[{name.upper()}]",
    }
    entry |= {"command-line-flag": flag} if flag else {}
    entry |= {"integer": True} if action.type in (int, count) else {}
    entry |= {"value-choices": list(action.choices)} if action.choices else {}
    if action.nargs not in (None, 0, "?"):
        entry["list"] = True
        entry |= (
            dict.fromkeys(("min-list-entries", "max-list-entries"), action.nargs)
            if isinstance(action.nargs, int)
            else {}
        )
    return entry


def boutiques_text() -> str:
    parser = app_parser.build_parser()
    inputs = [_input(action) for action in parser._actions if action.dest not in _NO_INPUT]
    descriptor = {
        "name": "dwiplan",
        "description": parser.description,
        "tool-version": VERSION.partition(".dev")[0],  # a stored file cannot name its own commit
        "schema-version": "0.5",
        "command-line": " ".join(["dwiplan", *(entry["value-key"] for entry in inputs)]),
        "inputs": inputs,
        "output-files": [
            {"id": "results", "name": "Derivatives and reports", "path-template": "[OUTPUT_DIR]"}
        ],
    }
    return json.dumps(descriptor, indent=2) + "\n"


def _section(parser: argparse.ArgumentParser, shown: dict[str, str]) -> list[str]:
    """A group of flags that an earlier command has too is only pointed to."""
    lines = [f"## {parser.prog}", "", str(parser.description), "", f"    {parser.usage}", ""]
    formatter = parser._get_formatter()
    for group in parser._action_groups:
        rows = []
        for action in (action for action in group._group_actions if action.dest not in _NO_INPUT):
            values = (
                formatter._format_args(action, action.dest.upper()) if action.nargs != 0 else ""
            )
            rows.append(
                f"| `{' '.join(filter(None, [', '.join(action.option_strings), values]))}` | "
                f"{action.help} |"
            )
        title, table = (
            str(group.title).capitalize(),
            "\n".join(["| Flag | Meaning |", "|---|---|", *rows]),
        )
        if rows and len(rows) > 2 and table in shown:
            lines += [f"**{title}**: as for `{shown[table]}`.", ""]
        elif rows:
            lines += [f"**{title}**", "", table, ""]
            shown[table] = parser.prog
    return lines


def flag_reference() -> str:
    actions = scheme_parser.build_parser()._actions
    commands = next(
        action.choices for action in actions if isinstance(action, argparse._SubParsersAction)
    )
    shown: dict[str, str] = {}
    parsers = (
        app_parser.build_parser(),
        dicom.build_parser(),
        *commands.values(),
        phantom.build_parser(),
    )
    lines = ["# Flags", "", "Generated from the parsers by `make generated`.", ""]
    return "\n".join(lines + [line for parser in parsers for line in _section(parser, shown)])


def reference_list() -> str:
    """The works that the reports can cite, and those that only the manual cites."""
    further = Path(__file__).with_name("manual_references.txt").read_text("utf-8").splitlines()
    heading = [
        "# References",
        "",
        "Each report's methods text names the works that its own results rest on. `make generated`",
        "writes this list. [The benchmarks](benchmarks.md) credit the public scans.",
        "",
    ]
    return "\n".join([*heading, *(f"- {each}" for each in sorted([*REFERENCES, *further])), ""])


if __name__ == "__main__":
    pages = {"boutiques": boutiques_text, "flags": flag_reference, "api": api_reference}
    pages["references"] = reference_list
    sys.stdout.write(pages[sys.argv[1]]())
