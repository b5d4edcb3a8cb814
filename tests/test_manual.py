"""The manual's examples and the notebooks run, on synthetic chains."""

import inspect
import re
import shlex
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import nbclient
import nbformat
import pandas as pd
import pytest

import lvgp
from docs import reference
from lvgp.cli.main import main
from tests.risk.flat import Market
from tests.support import chain, weekly_chains

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.S)


def commands(page):
    lines = "".join(blocks(page, "sh")).splitlines()
    return [shlex.split(line, comments=True) for line in lines if line.startswith("lvgp ")]


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python") or commands(p)], ids=lambda p: p.name
)
def test_examples_run(page, tmp_path, monkeypatch, posterior, x64):
    monkeypatch.chdir(tmp_path)
    # The examples use default knots; fewer let them share the other tests' compiled code.
    monkeypatch.setattr("lvgp.options.model.ModelSettings.columns", 12)
    chain().to_csv("chain.csv", index=False)
    chain().head(3).to_csv("contracts.csv", index=False)
    pd.concat(weekly_chains(4)).to_csv("weeks.csv", index=False)
    Path("book.csv").write_text(blocks(ROOT / "docs" / "valuation.md", "csv")[0])
    posterior.save("run.nc")
    Market(day=1, spot=3950).run(posterior).save("next.nc")
    for arguments in commands(page):
        monkeypatch.setattr(sys, "argv", arguments)
        with pytest.raises(SystemExit, match=r"^0$"):
            main()
    names = {}
    for block in blocks(page, "python"):
        exec(block, names)
    plt.close("all")


@pytest.mark.parametrize("name", reference.PAGES)
def test_the_reference_is_that_of_the_code(name):
    assert (ROOT / "docs" / name).read_text(encoding="utf-8") == reference.PAGES[name]()


def test_public_functions_describe_each_argument():
    for name in lvgp.__all__:
        if inspect.isfunction(function := getattr(lvgp, name)):
            described = re.findall(r"(?m)^ +(\w+): ", inspect.getdoc(function))
            assert set(inspect.signature(function).parameters) <= set(described), name


def test_links_resolve():
    for page in PAGES:
        for link in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / link).exists(), link


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
def test_notebooks_run(path, tmp_path, monkeypatch):
    monkeypatch.setenv("LVGP_SMALL", "1")
    notebook = nbformat.read(path, as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    client = nbclient.NotebookClient(
        notebook, timeout=400, resources={"metadata": {"path": tmp_path}}
    )
    assert client.execute().cells[-1].outputs
