"""Each recipe in the page on contributing works as written, in a copy of the package."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import lvgp
from tests.support import SECOND_RELEASE

PAGE = Path(__file__).parent.parent / "docs" / "contributing.md"
RECIPES = dict(re.findall(r'```python title="(.*?)"\n(.*?)```', PAGE.read_text("utf-8"), re.S))


@pytest.fixture
def after_adding(tmp_path):
    """Add the page's code to one file, and run a script against the result."""

    def run(file, script):
        ignored = shutil.ignore_patterns("__pycache__")
        shutil.copytree(Path(lvgp.__file__).parent, tmp_path / "lvgp", ignore=ignored)
        with open(tmp_path / file, "a", encoding="utf-8") as source:
            source.write("\n\n" + RECIPES[file])
        environment = os.environ | {"PYTHONPATH": str(tmp_path)}
        command = [sys.executable, "-c", f"import lvgp, numpy as np, pandas as pd\n{script}"]
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=300
        )
        assert done.returncode == 0, done.stderr
        return done.stdout.split()

    return run


@pytest.mark.slow
def test_a_new_kernel_is_the_prior_of_a_model_that_names_it(after_adding):
    script = """
import jax
jax.config.update("jax_enable_x64", True)
quotes = lvgp.SyntheticMarket().quotes(days=(30, 91), strikes=9)
rows = {}
for label, kernel in [("named", "cauchy"), ("own", lambda r: 1 / (1 + r**2)), ("usual", "se")]:
    model = lvgp.build_model(quotes, kernel=kernel, strike_knots=6)
    rows[label] = model.prior(np.zeros(model.num_hyperparameters)).columns
print(np.allclose(rows["named"], rows["own"]), np.allclose(rows["named"], rows["usual"]))
"""
    assert after_adding("lvgp/kernels.py", script) == ["True", "False"]


@pytest.mark.slow
def test_a_new_contract_is_valued_in_a_book_as_its_static_hedge_is(after_adding):
    script = f"""
run = lvgp.load({str(SECOND_RELEASE / "market-laplace.nc")!r})
terms = dict(payoff=["straddle", "vanilla", "vanilla"], type=[None, "call", "put"])
book = pd.DataFrame(terms).assign(quantity=1, maturity=0.5, strike=4100)
prices = lvgp.value(run, book, draws=4, greeks=False, progress=False)["positions"]["price"]
print(prices[0], prices[1] + prices[2])
"""
    straddle, hedge = map(float, after_adding("lvgp/contracts/straddle.py", script))
    assert straddle == pytest.approx(hedge, rel=0.005)


def test_a_new_market_dates_a_contract_month_and_settles_it(after_adding):
    script = """
table = lvgp.SyntheticMarket().quotes(days=(70,)).drop(columns="maturity")
quotes = lvgp.read_quotes(table.assign(underlying="DEMO30", expiry="2024-03", date="2024-01-10"))
print(quotes["settlement_time"][0], quotes["calendar"][0])
"""
    assert after_adding("lvgp/venues/demo.py", script) == ["2024-03-15", "10:15:00", "XLON"]
