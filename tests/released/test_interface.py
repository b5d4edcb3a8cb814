"""What each release offered is still offered. Their `interface.json` is never rewritten."""

import json

import pytest

import lvgp
from tests.released.interface import describe
from tests.released.outputs import COMMANDS, json_keys, plain_keys
from tests.support import RELEASED, SECOND_RELEASE, chain

RELEASES = {
    folder.name: json.loads((folder / "interface.json").read_text())
    for folder in (RELEASED, SECOND_RELEASE)
}
BOOK = ["payoff", "quantity", "maturity", "strike"]
for_each_release = pytest.mark.parametrize("pinned", RELEASES.values(), ids=RELEASES)


def assert_still_callable(name, then, now):
    for parameter, old in then.items():
        # A call that had to give a parameter still works once it has a default.
        free = {"default": now[parameter]["default"]} if old["default"] == "required" else {}
        assert now[parameter] == old | free, (name, parameter)
    assert [p for p in now.keys() - then.keys() if now[p]["default"] == "required"] == [], name


@for_each_release
def test_functions_classes_and_flags(pinned):
    now = describe()
    for name, parameters in pinned["functions"].items():
        assert_still_callable(name, parameters, now["functions"][name])
    for name, members in pinned["classes"].items():
        for member, parameters in members.items():
            assert_still_callable(f"{name}.{member}", parameters, now["classes"][name][member])
    for name, flags in pinned["commands"].items():
        found = now["commands"][name]
        assert flags.keys() <= found.keys(), name
        assert [flag for flag in found if found[flag] and not flags.get(flag)] == [], name


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[pytest.mark.slow] * (n in ("track", "validate"))) for n in COMMANDS],
)
def test_keys_and_columns_of_commands(call, name):
    chain().head(3).to_csv("contracts.csv", index=False)
    chain().head(1).assign(payoff="vanilla", quantity=1)[BOOK].to_csv("book.csv", index=False)
    places = {"RUN": SECOND_RELEASE / "market-laplace.nc", "SERIES": SECOND_RELEASE / "series"}
    words = [places.get(word, word) for word in COMMANDS[name].split()]
    plain, nested = plain_keys(call(*words).out), json_keys(call(*words, "--json").out)
    for then in (x["outputs"][name] for x in RELEASES.values() if name in x["outputs"]):
        assert [key for key in plain if key in then["plain"]] == then["plain"]
        assert set(then["json"]) <= set(nested)


@pytest.mark.slow
@for_each_release
def test_tables(posterior, pinned):
    found = {name: getattr(posterior, name) for name in ("fitted", "dropped", "listed", "draws")}
    found |= {
        "predict": posterior.predict([0.5], [4000]),
        "sample_stats": posterior.other_groups["sample_stats"],
        "quotes": lvgp.read_quotes(chain()),
    }
    for name, columns in pinned["tables"].items():
        assert set(columns) <= set(found[name]), name
