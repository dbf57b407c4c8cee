import os
import shutil

os.environ.update(NO_ET="1", OPENBLAS_NUM_THREADS="1")
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # the tests start Python hundreds of times
# Otherwise each large array's memory goes back to the system, and is faulted in again.
os.environ.update(MALLOC_MMAP_THRESHOLD_=str(2**25), MALLOC_TRIM_THRESHOLD_=str(2**29))

import pytest
from hypothesis import HealthCheck, settings

from dwiplan.pipeline.evaluation import final
from dwiplan.pipeline.optimisation.descent.descent import Descent

from .pictures import draw_only_on_request, drawing, refuse_empty_plots
from .search_on_request import search_only_on_request, searching
from .sharing import FOLDER_VARIABLE
from .support import DATA, SMALL, plan, write_phantom_run

settings.register_profile(
    "seeded",
    derandomize=True,
    max_examples=30,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


FIRST_SCREEN = """[...document.querySelectorAll("b, p, li, h3, th, td")]
    .filter(part => part.checkVisibility() && part.getBoundingClientRect().bottom < innerHeight)
    .filter(part => !(document.querySelector(".end-of-summary")?.compareDocumentPosition(part) & 4))
    .map(part => part.innerText).join(" ")"""
JARGON = "hypervolume", "cramér", "rival", "unlabelled", "bootstrap", "σ", "rician", "adti"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.parent.name == "app" or item.get_closest_marker("thorough"):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session", autouse=True)
def quick_session(tmp_path_factory, worker_id):
    """Workers share slow results, and each keeps to one core, and so to one thread."""
    folder = tmp_path_factory.getbasetemp()
    if worker_id != "master":
        folder = folder.parent
        if hasattr(os, "sched_setaffinity"):
            cores = sorted(os.sched_getaffinity(0))
            os.sched_setaffinity(0, {cores[int(worker_id.removeprefix("gw")) % len(cores)]})
    os.environ[FOLDER_VARIABLE] = str(folder)
    draw_only_on_request()
    refuse_empty_plots()
    search_only_on_request()


@pytest.fixture
def pictures():
    with drawing():
        yield


@pytest.fixture
def further_search():
    with searching():
        yield


@pytest.fixture
def brief_search(monkeypatch):
    """For a design whose gain need not be the best: fewer starts, steps and simulated voxels."""
    run = Descent.run

    def briefly(descent, draft, stage):
        return run(descent, draft, stage._replace(steps=stage.steps // 3))

    monkeypatch.setattr(Descent, "run", briefly)
    monkeypatch.setattr("dwiplan.pipeline.optimisation.descent.search._COHORT_STARTS", 1)
    monkeypatch.setattr("dwiplan.pipeline.optimisation.descent.descent._CHECK_BATCHES", 8)
    monkeypatch.setattr("dwiplan.pipeline.optimisation.aligned.optimiser._CHECK_BATCHES", 3)
    monkeypatch.setattr(final, "FULL", final.Effort(12, 3, 2, True))
    monkeypatch.setattr(final, "BRIEF", final.Effort(12, 0, 0, True))


def unavailable(reason):
    """CI installs everything, so there a skip would hide a fault."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


@pytest.fixture(scope="session")
def data():
    if not DATA.is_dir():
        unavailable(f"real data are absent from {DATA}")
    return DATA


@pytest.fixture(scope="session")
def program():
    def find(*names):
        paths = [path for name in names if (path := shutil.which(name))]
        return paths[0] if paths else unavailable(f"{names[0]} is not installed")

    return find


@pytest.fixture(scope="session")
def clean_run(tmp_path_factory):
    """A small data set with one run, which no test may change."""
    root = tmp_path_factory.mktemp("clean") / "bids"
    write_phantom_run(root, "sub-01", SMALL)
    return root


@pytest.fixture(scope="session")
def clean_plan(clean_run):
    return plan(clean_run, clean_run.with_name("out"))


@pytest.fixture
def bids(clean_run, tmp_path):
    """A copy to spoil."""
    return shutil.copytree(clean_run, tmp_path / "bids")


@pytest.fixture
def browse(program):
    """Opens a report in headless Chromium, and checks what every report must satisfy.

    The test gives the titles of the pictures that the page must show, in their order.
    """
    from playwright.sync_api import sync_playwright

    executable = program("chromium", "chromium-browser", "google-chrome")
    quiet = [
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--disable-quic",
    ]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=executable, args=quiet)

        def visit(path, pictures):
            page, problems, requests = (
                browser.new_page(viewport={"width": 1280, "height": 800}, offline=True),
                [],
                [],
            )
            page.on("pageerror", problems.append)
            page.on("console", lambda message: problems.append(message.text))
            page.on("request", lambda request: requests.append(request.url))
            page.goto(path.as_uri())
            assert problems == []
            assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
            shown = "[...document.images].filter(i => i.naturalWidth > 0).map(i => i.alt)"
            assert page.evaluate(shown) == list(pictures)
            assert page.locator("figure > figcaption").count() == len(pictures)
            assert page.locator("script").count() == 0
            page.first_screen = page.evaluate(FIRST_SCREEN)
            assert not [word for word in JARGON if word in page.first_screen.lower()]
            return page

        yield visit
        browser.close()
