"""The manual's links, citations and flags. ``tests/app/test_demo.py`` runs the tutorial."""

import re

import pytest

from .support import ROOT

GENERATED = "api.md", "flags.md", "references.md"
PAGES = [
    ROOT / "README.md",
    *(p for p in sorted(ROOT.glob("docs/*.md")) if p.name not in GENERATED),
]
OF_OTHER_PROGRAMS = {"--rm", "--tag", "--cleanenv", "--containall", "--bind", "--sandbox"}
OF_OTHER_PROGRAMS |= {"--unsquash", "--entrypoint", "--partition", "--help"}


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_citations_and_flags_lead_somewhere(page):
    text = " ".join(page.read_text().split())
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists() and (not anchor or anchor in anchors(target)), (path, anchor)
    works = (ROOT / "docs/references.md").read_text()
    for author, year in re.findall(
        r"([A-Z][\w-]+)(?: et al\.| and [A-Z]\w+)? \(?((?:19|20)\d\d)[);]", text
    ):
        assert re.search(rf"\b{author} .*\({year}\)", works), (author, year)
    known = set(re.findall(r"--[\w-]+", (ROOT / "docs/flags.md").read_text())) | OF_OTHER_PROGRAMS
    assert set(re.findall(r"(?<![\w-])--[a-z][\w-]+", text)) <= known
