import os
import re
import shutil
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from playwright.sync_api import sync_playwright

import lvgp
from lvgp.report.book_sections import hedges_part
from lvgp.report.formats import money_format, plain
from tests.risk.flat import Market
from tests.support import chain

HOSTILE = "<script>alert(1)</script><img src=x>$\\frac$.csv"


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        path = shutil.which("chromium") or shutil.which(playwright.chromium.executable_path)
        if path is None and "CI" not in os.environ:
            pytest.skip("No Chromium was found; install it, or run `playwright install chromium`")
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture(scope="module")
def pages(posterior, series, tmp_path_factory):
    folder = tmp_path_factory.mktemp("pages")
    record = posterior.record | {"source": HOSTILE, "assumed": [HOSTILE], "converged": False}
    record |= {"underlying": "SPX"}
    book = {"id": [HOSTILE, "D-2"], "payoff": ["vanilla", "digital"], "quantity": [1e5, -3e7]}
    book |= {"expiry": "2024-09-20", "strike": 4000, "mark": [400, 0.1]}
    lvgp.write_report(
        replace(posterior, record=record),
        folder / "run.html",
        book=book,
        previous=Market(-1, 4020).run(posterior),
        scenarios={"spot_moves": [-0.1, 0.1]},
    )
    lvgp.write_report(series.folder, folder / "series.html")
    return folder


@pytest.mark.slow
def test_the_page_opens_with_a_verdict_and_keeps_text_as_text(pages):
    text = (pages / "run.html").read_text()
    assert text.index("have not converged") < text.index("<img") and "jax version" in text
    assert "<script" not in text and "&lt;script&gt;" in text
    assert "What is the book worth?" in text and 'alt="Vega by quote"' in text
    assert "persistence" in (pages / "series.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["run.html", "series.html"])
@pytest.mark.parametrize("width", [360, 1400])
def test_a_browser_needs_no_network_and_sees_no_error(browser, pages, name, width):
    page, seen = browser.new_page(viewport={"width": width, "height": 800}), []
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda found: seen.append(found))
    page.on("request", lambda request: seen.append(request.url))
    page.goto((pages / name).as_uri())
    assert seen == [(pages / name).as_uri()]
    assert page.evaluate("[...document.images].filter(i => i.naturalWidth && i.alt).length") >= 20
    assert page.evaluate("document.documentElement.scrollWidth") <= width


@pytest.mark.slow
def test_a_reader_sees_the_warnings_first_and_then_money_dates_and_ids(browser, pages):
    page = browser.new_page()
    page.goto((pages / "run.html").as_uri())
    assert page.title() == page.inner_text("h1") == "SPX, 10 January 2024"
    warnings, worth, marks, change, scenarios = page.locator(".finding").all_inner_texts()[:5]
    assert warnings.startswith("Warnings") and "have not converged" in warnings
    assert re.search(r"\n-?\d+,\d{3},\d{3}, with a 90% band", worth)
    assert "2 of 2 marked positions" in marks and "The largest is D-2," in marks
    assert "since 9 January 2024" in change and "The worst of 2 is a loss" in scenarios

    def rows(title):
        table = page.locator(f"h2:text-is('{title}') ~ .table").first
        return [row.split("\t") for row in table.locator("tr").all_inner_texts()[1:]]

    assert [(row[0], row[3]) for row in rows("Exceptions")] == [
        ("D-2", "below"),
        (HOSTILE, "above"),
    ]
    assert all("2024-09-20" in row for row in rows("Positions"))
    assert [row[0] for row in rows("Scenarios")] == ["-10.0%", "+10.0%"]
    assert rows("Forwards")[0][0] == "2024-02-02"
    assert not re.search(r"\de[-+]\d", page.inner_text("body").partition("To repeat")[0])


def test_only_quotes_that_hold_some_of_the_band_are_named(posterior):
    quotes = posterior.fitted.head(2).assign(vega=1.0, band_shrink=[0.2, 7e-5])
    found = {"hedges": quotes, "vega_by_expiry": quotes[["maturity", "vega"]], "tighten": quotes}
    assert hedges_part(posterior, found).sections[-1].table["band_shrink"].tolist() == ["20.0%"]
    (section,) = hedges_part(posterior, found | {"tighten": quotes.tail(1)}).sections
    assert "no single quote" in section.text


@given(st.floats(-1e15, 1e15))
def test_a_number_is_shown_without_an_exponent_and_reads_back(number):
    for text, digits in ((plain(number), 6), (money_format(number)(number), 5)):
        assert re.fullmatch(r"-?\d{1,3}(,\d{3})*(\.\d+)?", text)
        shown = float(text.replace(",", ""))
        assert shown == pytest.approx(number, rel=0.51 * 10 ** (1 - digits), abs=1e-8)


@pytest.mark.parametrize(
    "options", [{"scenarios": True}, {"previous": "run.nc"}, {"book": [], "spots": {}}], ids=str
)
def test_a_part_that_cannot_be_made_is_refused(posterior, tmp_path, options):
    with pytest.raises(lvgp.InputError, match="need"):
        lvgp.write_report(posterior, tmp_path / "page.html", **options)


def test_plots_take_and_return_axes(posterior):
    _, ax = plt.subplots()
    assert lvgp.plots.densities(posterior, [0.5], ax=ax) is ax
    x, density = ax.lines[0].get_data()
    assert density.min() > 0 and np.trapezoid(density, x) == pytest.approx(1, abs=0.02)
    axes = lvgp.plots.smiles(posterior, [0.25], held_out=chain(days=(91,)))
    assert "held out" in axes[0].get_legend_handles_labels()[1]
    assert lvgp.plots.envelope(posterior).name == "3d"
    plt.close("all")
