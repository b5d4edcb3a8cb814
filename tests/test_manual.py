"""The manual's examples print what it shows, and its notebooks run and hold their outputs."""

import inspect
import re

import nbformat
import pytest

import lvgp
from docs import examples, notebooks, reference
from docs.examples import PAGES, PICTURES, ROOT

NUMBER = re.compile(r"-?\d+(?:\.(\d+))?")
VARYING = re.compile(r"in \d+ s\.|R-hat [\d.]+, bulk ESS \d+")
"""A time, and the figures at which the chains happened to stop."""
BY_MCMC = "README.md", "index.md"
"""Another kind of processor may give these other draws. The rest show Laplace fits."""


def differences(shown, printed, tolerance):
    """Return the lines whose words differ, or whose numbers do by more than a last digit."""

    def agree(first, second):
        if NUMBER.sub("#", first).split() != NUMBER.sub("#", second).split():
            return False
        return all(
            abs(float(a[0]) - float(b[0])) <= tolerance * abs(float(a[0])) + 1.01 * last_digit(a, b)
            for a, b in zip(NUMBER.finditer(first), NUMBER.finditer(second), strict=True)
        )

    def last_digit(*numbers):
        decimals = max(len(number[1] or "") for number in numbers)
        return 10.0**-decimals if decimals else 0.0

    lines = zip(*(VARYING.sub("", text).splitlines() for text in (shown, printed)), strict=True)
    return [pair for pair in lines if pair[0] != pair[1] and not agree(*pair)]


@pytest.mark.parametrize(
    ("printed", "is_same"),
    [
        ("price: 1.24 at 8 expiries", True),
        ("price: 1.26 at 8 expiries", False),
        ("price: -1.23 at 8 expiries", False),
        ("price: 1.23 at 9 expiries", False),
        ("value: 1.23 at 8 expiries", False),
    ],
)
def test_outputs_may_differ_only_by_rounding(printed, is_same):
    assert (not differences("price: 1.23 at 8 expiries", printed, 0.005)) == is_same


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(examples.has_examples, PAGES)), ids=lambda p: p.name)
def test_examples_print_what_the_page_shows(page, tmp_path, made_once, x64):
    inputs = made_once("manual", examples.write_inputs)
    printed = examples.run_page(page, inputs, tmp_path / "page")
    tolerance = 0.02 if page.name in BY_MCMC else 0.005
    assert not differences(page.read_text(encoding="utf-8"), printed, tolerance)


@pytest.mark.parametrize("name", reference.TABLES)
def test_the_reference_tables_are_those_of_the_code(name):
    assert (ROOT / "docs" / name).read_text(encoding="utf-8") == reference.TABLES[name]()


def test_the_python_reference_lists_every_public_name():
    page = (ROOT / "docs" / "reference-python.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"(?m)^::: lvgp\.(\w+)", page)) == sorted(lvgp.__all__)


def test_public_functions_describe_each_argument():
    for name in lvgp.__all__:
        if inspect.isfunction(function := getattr(lvgp, name)):
            described = re.findall(r"(?m)^ +(\w+): ", inspect.getdoc(function))
            assert set(inspect.signature(function).parameters) <= set(described), name


def test_links_resolve_and_every_picture_is_shown():
    linked = {
        (page.parent / link).resolve()
        for page in PAGES
        for link in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    }
    assert not [path for path in linked if not path.exists()]
    assert set(PICTURES.resolve().iterdir()) <= linked


def test_modules_that_the_manual_names_exist():
    for page in PAGES:
        for name in re.findall(r"`((?:\w+/)+\w+\.pyi?)`", page.read_text(encoding="utf-8")):
            assert (ROOT / name).exists() or (ROOT / "lvgp" / name).exists(), name


@pytest.mark.parametrize("path", notebooks.NOTEBOOKS, ids=lambda p: p.stem)
def test_notebooks_hold_their_outputs_and_no_local_path(path):
    cells = [cell for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell.outputs]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    for output in outputs:
        shown = [x for kind, x in output.get("data", {}).items() if kind != "image/png"]
        text = " ".join([output.get("text", ""), *map(str, shown)])
        assert not re.search(r"(?<![\w<])/\w+/\w|[A-Z]:\\|site-packages", text)


@pytest.mark.slow
@pytest.mark.parametrize("path", notebooks.NOTEBOOKS, ids=lambda p: p.stem)
def test_notebooks_run(path, tmp_path, monkeypatch):
    monkeypatch.setenv("LVGP_SMALL", "1")
    cells = notebooks.execute(path, tmp_path).cells
    assert cells[-1].outputs
    # rich would warn at every refresh of a bar that it cannot draw.
    assert "for Jupyter support" not in str([cell.get("outputs") for cell in cells])
