"""Run the manual's examples on synthetic data, and store what they print and draw.

`python -m docs.examples` does so for every page and notebook, and writes the generated reference
tables. Names after it, such as `index.md 1-quick-start.ipynb`, choose some of them.

A page is run from top to bottom:

- A `python` block is executed, and so is each line of an `sh` block that calls `lvgp`.
- A `text` block right after one of those holds what it prints.
- A picture is the figure that the block before it left open. If there is none, it is drawn by the
  function of that name in `docs/drawings.py`.
- A `csv` block with a title is a file that every page can read.
"""

import contextlib
import io
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import matplotlib.pyplot as plt
import pandas as pd

import lvgp
from docs import drawings, notebooks, reference
from lvgp.cli.main import main as command_line
from tests.support import wandering_chains

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PICTURES = ROOT / "docs" / "pictures"

_EXAMPLE = re.compile(
    r"```(?P<language>python|sh)\n(?P<code>.*?)```\n(?:\n```text\n(?P<output>.*?)```\n)?"
    r"|!\[[^]]*\]\((?:docs/)?pictures/(?P<picture>\w+)\.png\)",
    re.S,
)
_FILE = re.compile(r'```csv title="(.*?)"\n(.*?)```', re.S)
_DECIMAL = re.compile(r"-?\d+\.\d{3,}(e-?\d+)?")
_DIGITS = 5
"""Commands print every digit of a float. The manual shows this many, and no more decimals."""
_DATE = pd.Timestamp("2024-01-10")
_DAYS = 16, 37, 65, 100, 163, 254, 345, 527  # To eight Fridays, as in the tutorial.
_WEEKS = 8


def write_inputs(folder: Path) -> None:
    """Write the synthetic files that the pages take for granted.

    The two runs are Laplace fits, whose figures hardly depend on the machine.
    """
    folder.mkdir()
    for page in PAGES:
        for name, content in _FILE.findall(page.read_text(encoding="utf-8")):
            (folder / name).write_text(content, encoding="utf-8")
    today = lvgp.SyntheticMarket().quotes(days=_DAYS).assign(date=_DATE)
    today.to_csv(folder / "chain.csv", index=False)
    stale = today.copy()
    stale.loc[110, ["bid", "ask"]] += 20
    stale.to_csv(folder / "stale.csv", index=False)
    moved = lvgp.SyntheticMarket(spot=3950.0, short_vol=0.18)
    tomorrow = moved.quotes(days=tuple(days - 1 for days in _DAYS), seed=1)
    for name, quotes in {"run": today, "next": tomorrow.assign(date="2024-01-11")}.items():
        lvgp.calibrate(quotes, method="laplace", progress=False).save(folder / f"{name}.nc")
    pd.concat(wandering_chains(_WEEKS, seed=0)).to_csv(folder / "weeks.csv", index=False)


def has_examples(page: Path) -> bool:
    return _EXAMPLE.search(page.read_text(encoding="utf-8")) is not None


def run_page(page: Path, inputs: Path, folder: Path) -> str:
    """Return the page with fresh outputs. It runs in a new `folder`, which gets its pictures."""
    shutil.copytree(inputs, folder)
    names = {}

    def run(example: re.Match) -> str:
        if name := example["picture"]:
            figure = plt.gcf() if plt.get_fignums() else getattr(drawings, name)()
            drawings.save(figure, f"{name}.png")
            plt.close("all")
            return example[0]
        if example["language"] == "python":
            with contextlib.redirect_stdout(io.StringIO()) as stream:
                exec(example["code"], names)
            printed = stream.getvalue()
        else:
            lines = example["code"].splitlines()
            printed = "".join(_run_command(line) for line in lines if line.startswith("lvgp "))
        if example["output"] is None:
            return example[0]
        shown = "".join(line.rstrip() + "\n" for line in printed.splitlines())
        return f"```{example['language']}\n{example['code']}```\n\n```text\n{shown}```\n"

    try:
        with contextlib.chdir(folder):
            return _EXAMPLE.sub(run, page.read_text(encoding="utf-8"))
    finally:
        plt.close("all")


def _run_command(line: str) -> str:
    """Return a command's results, or its messages if the results go to a file.

    lvgp runs in this process, so that the examples share their compiled code.
    """
    command, _, pipe = line.partition(" | ")
    command, _, file = command.partition(" > ")
    results = io.StringIO()
    results.isatty = lambda: not (pipe or file)
    messages = io.StringIO()
    with (
        mock.patch.object(sys, "argv", shlex.split(command, comments=True)),
        contextlib.redirect_stdout(results),
        contextlib.redirect_stderr(messages),
    ):
        try:
            command_line()
        except SystemExit as stop:
            if stop.code:
                raise RuntimeError(f"{line} failed: {messages.getvalue()}") from None
    printed = results.getvalue()
    if file:
        Path(file).write_text(printed, encoding="utf-8")
        return messages.getvalue()
    if pipe:
        printed = subprocess.check_output(pipe, shell=True, input=printed, text=True)
    return _DECIMAL.sub(_rounded, printed)


def _rounded(number: re.Match) -> str:
    return f"{round(float(number[0]), _DIGITS):z.{_DIGITS}g}"


def main(chosen: list[str]) -> None:
    """Rewrite the chosen pages and notebooks, or else all of them."""
    known = {path.name: path for path in [*filter(has_examples, PAGES), *notebooks.NOTEBOOKS]}
    if set(chosen) - set(known):
        sys.exit(f"Choose from: {', '.join(known)}")
    reference.write_tables()
    with tempfile.TemporaryDirectory() as scratch:
        inputs = Path(scratch, "inputs")
        for name in chosen or known:
            print(name, file=sys.stderr)
            folder = Path(scratch, name)
            if known[name] in notebooks.NOTEBOOKS:
                folder.mkdir()
                notebooks.rewrite(known[name], folder)
                continue
            if not inputs.exists():
                write_inputs(inputs)
            known[name].write_text(run_page(known[name], inputs, folder), encoding="utf-8")
            for picture in folder.glob("*.png"):
                shutil.copy(picture, PICTURES)


if __name__ == "__main__":
    lvgp.tune_process()
    plt.switch_backend("agg")
    warnings.simplefilter("ignore", lvgp.ApproximationWarning)
    main(sys.argv[1:])
