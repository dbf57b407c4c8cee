"""Self-contained HTML pages: pictures are embedded, and everything else is escaped."""

import base64
from functools import cache
from pathlib import Path
from typing import Any

import jinja2

from ...pipeline.core import wording
from ...pipeline.core.files import update_file
from ...pipeline.core.quantities import CHANGES
from ...pipeline.core.version import VERSION
from ...pipeline.messages.savings import savings_in_words, savings_sources
from ...pipeline.messages.scenarios import scenario_rows
from ..derivatives.results import read_figures, read_results
from . import answers, fit_summary, methods, summary


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        number=summary.number,
        percent=wording.percent,
        larger_or_smaller=wording.larger_or_smaller,
        change=summary.change,
        percent_range=summary.percent_range,
        sentence=lambda text: text[:1].upper() + text[1:],
        interval=summary.interval,
        embedded=lambda png: "data:image/png;base64," + base64.b64encode(png).decode(),
    )
    environment.globals.update(
        answers=answers,
        savings_in_words=savings_in_words,
        savings_sources=savings_sources,
        scenario_rows=scenario_rows,
        fits=fit_summary,
        methods=methods,
        summary=summary,
        wording=wording,
        changes=CHANGES,
        version=VERSION,
    )
    return environment


def render_page(template: str, figures: Any, **values: Any) -> str:
    return _environment().get_template(f"{template}.jinja").render(figures=figures, **values)


def write_subject_report(output_dir: Path, subject: str) -> Path:
    results = read_results(output_dir, subject)
    stages = [(p.prefix, "plan") for p in results.plans] + [
        (v.prefix, "validation") for v in results.validations
    ]
    stages += [(fit.prefix, "fit") for fit in results.fits]
    figures = {stage: read_figures(output_dir, subject, *stage) for stage in stages}
    return update_file(
        output_dir / f"sub-{subject}.html",
        render_page("subject", figures, subject=subject, results=results),
    )
