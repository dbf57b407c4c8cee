"""The page of public names, generated from their docstrings and traits."""

import inspect
import re
from importlib import import_module
from typing import Any

_INTRODUCTION = """# Python API

Generated from the docstrings by `make generated`; the tests run every example. Directions are in
world RAS, b is in s/mm², diffusivities are in mm²/s, and angles in degrees. Bad input raises
`DwiplanError`. Only the names here are public.
"""
_PACKAGES = ("pipeline", "workflows")


def _table(title: str, rows: list[tuple[str, str]]) -> str:
    cells = (f"| `{name}` | {text.replace('|', '&#124;')} |" for name, text in rows)
    return "\n".join([f"| {title} | Meaning |", "|---|---|", *cells])


def _call(name: str, value: Any) -> str:
    """Types and defaults would bury the names."""
    parts = []
    for parameter in inspect.signature(value).parameters.values():
        if parameter.kind is parameter.KEYWORD_ONLY and "*" not in parts:
            parts.append("*")
        parts.append(parameter.name + ("" if parameter.default is parameter.empty else "=…"))
    return f"`{name}({', '.join(parts)})`"


def _entry(name: str, value: Any) -> list[str]:
    summary, *sections = re.split(r"\n(\w+)\n-{4,}\n", inspect.cleandoc(value.__doc__))
    blocks = [f"### {name}", *([_call(name, value)] if inspect.isfunction(value) else [])]
    blocks.append(summary.strip().replace("``", "`"))
    if hasattr(value, "input_spec"):
        for title, spec in (("Input", value.input_spec), ("Output", value.output_spec)):
            traits = sorted(spec().traits(transient=None).items())
            rows = [(key, f"{t.desc} (required)" if t.mandatory else t.desc) for key, t in traits]
            blocks.append(_table(title, rows))
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        if title == "Examples":
            blocks.append(f"```python\n{body.strip()}\n```")
        else:
            items = re.findall(r"^(\S.*)\n((?: +.*\n?)+)", body.replace("``", "`"), re.MULTILINE)
            rows = [(key, " ".join(text.split())) for key, text in items]
            blocks.append(_table(title.removesuffix("s"), rows))
    return blocks


def api_reference() -> str:
    blocks = [_INTRODUCTION.strip()]
    for package in (import_module(f"dwiplan.{name}") for name in _PACKAGES):
        blocks.append(f"## {package.__name__}")
        for name in sorted(package.__all__, key=lambda name: name[0].isupper()):
            blocks += _entry(name, getattr(package, name))
    return "\n\n".join(blocks) + "\n"
