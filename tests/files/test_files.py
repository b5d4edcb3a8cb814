"""Files as people save them, damaged files, and limits."""

import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lvgp
from lvgp.files import limits
from lvgp.options.limits import MAX_EXPIRIES
from tests.support import chain

TABLE = chain(date="2024-01-23", strikes=6, both_sides=True)
TEXT = TABLE.to_csv(index=False)
SAVED = {
    "bom": TEXT.encode("utf-8-sig"),
    "utf16": TABLE.to_csv(index=False, sep="\t").encode("utf-16"),
    "code page": ("Données de marché\n" + TEXT).encode("cp1252"),
    "decimal comma": TABLE.to_csv(index=False, sep=";", decimal=",").encode(),
    "thousands": TABLE.assign(strike=TABLE["strike"].map("{:,.2f}".format))
    .to_csv(index=False)
    .encode(),
    "case and spaces": TEXT.upper().replace(",", " , ").encode(),
    "empty rows": TEXT.replace("\n", "\r\n,,,\r\n\r\n").encode(),
    "gzip": gzip.compress(TEXT.encode(), mtime=0),
    "json": TABLE.to_json(orient="records", double_precision=15).encode(),
    "parquet": TABLE.to_parquet(),
    **{
        day: TEXT.replace("2024-01-23", day).encode()
        for day in ("23.01.2024", "1/23/24", "23-Jan-2024", "20240123")
    },
}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("files") / "chain"

    def read_bytes(content, **options):
        path.write_bytes(content)
        return lvgp.read_quotes(path, **options)

    return read_bytes


@pytest.mark.slow
@pytest.mark.parametrize("form", SAVED)
def test_the_result_is_the_clean_files(form, read):
    pd.testing.assert_frame_equal(read(SAVED[form]), read(TEXT.encode()))


def test_workbooks_and_sheets(tmp_path, read):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        TABLE.to_excel(book, sheet_name="today", index=False, startrow=2)
        TABLE.head(20).to_excel(book, sheet_name="other", index=False)
    with pytest.raises(lvgp.InputError, match="`sheet"):
        lvgp.read_quotes(tmp_path / "book.xlsx")
    pd.testing.assert_frame_equal(
        lvgp.read_quotes(tmp_path / "book.xlsx", sheet="today"), read(TEXT.encode())
    )


def test_the_clean_table_is_valid_input(read):
    first = read(TEXT.encode())
    pd.testing.assert_frame_equal(read(first.to_csv(index=False).encode()), first)


def test_ambiguous_forms_name_their_option(read):
    either = TEXT.replace("2024-01-23", "01/02/2024").encode()
    with pytest.raises(lvgp.InputError, match="`date_order"):
        read(either)
    assert read(either, date_order="dmy")["date"][0] == pd.Timestamp("2024-02-01")
    vols = b"maturity,strike,implied_vol,spot\n1,90,3.1,100\n1,100,3,100\n1,110,3,100\n"
    with pytest.raises(lvgp.InputError, match="`vol_unit"):
        read(vols)
    assert read(vols, vol_unit="percent")["implied_vol"][1] == pytest.approx(0.03)


def test_several_dates_ask_for_one():
    table = pd.concat([TABLE, TABLE.assign(date="2024-01-24").head(20)])
    with pytest.raises(lvgp.InputError, match="`date"):
        lvgp.read_quotes(table)
    assert lvgp.read_quotes(table, date="2024-01-24").reading.quotes_read == 20


def test_size_is_limited_after_decompression(read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 100_000)
    with pytest.raises(lvgp.InputError, match="limit"):
        read(gzip.compress(TEXT.encode() * 100))


def test_expiries_are_limited():
    maturity = np.linspace(0.1, 2, MAX_EXPIRIES + 1)
    with pytest.raises(lvgp.InputError, match="expiries are past the limit"):
        lvgp.read_quotes(
            pd.DataFrame({"maturity": maturity, "strike": 1, "implied_vol": 0.2, "spot": 1})
        )


@pytest.mark.parametrize(
    "content",
    [b"", b"\x00\x01\x02" * 50, b"<html></html>", b"{", b"PK\x03\x04", SAVED["gzip"][:90]],
)
def test_other_files_are_refused(content, read):
    with pytest.raises(lvgp.InputError):
        read(content)


def assert_sound_or_refused(read, content, refusable):
    try:
        found = read(content)
    except lvgp.InputError as error:
        assert refusable and len(str(error)) > 20
        return
    assert len(found) + len(found.dropped) == found.reading.quotes_read
    values = found[["maturity", "strike", "price", "forward", "implied_vol"]]
    assert (np.isfinite(values) & (values > 0)).all(axis=None)


CELLS = st.sampled_from(
    ["", "nan", "inf", "-inf", "-1", "0", "1e308", "1e-320", "x", '"', "9999-99-99", "5%", "put"]
)


@pytest.mark.slow
@settings(max_examples=120)
@given(
    st.lists(
        st.tuples(st.integers(0, len(TABLE)), st.integers(0, 8), CELLS, st.booleans()), max_size=4
    )
)
def test_damaged_cells_are_refused_or_counted(read, edits):
    grid = np.array([line.split(",") for line in TEXT.splitlines()], object)
    for row, column, cell, whole_column in edits:
        grid[slice(1, None) if whole_column else row, column] = cell
    assert_sound_or_refused(read, "\n".join(map(",".join, grid)).encode(), refusable=bool(edits))


@pytest.mark.slow
@settings(max_examples=80)
@given(
    st.sampled_from(sorted(SAVED)),
    st.integers(0, 3000),
    st.integers(0, 3000),
    st.binary(max_size=12),
)
def test_damaged_bytes_give_no_traceback(read, form, start, length, insert):
    content = SAVED[form][:start] + insert + SAVED[form][start + length :]
    assert_sound_or_refused(read, content, refusable=content != SAVED[form])


@pytest.mark.slow
def test_one_damaged_price_costs_one_quote(read):
    for cell in ("", "nan", "inf", "-1", "x", "put"):
        damaged = TABLE.astype({"bid": object})
        damaged.loc[3, "bid"] = cell
        assert len(read(damaged.to_csv(index=False).encode())) == len(read(TEXT.encode())) - 1
