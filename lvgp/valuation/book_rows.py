"""Turn the cells of a book into positions, and note what had to be assumed."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from lvgp.arrays import NDArray
from lvgp.contracts.base import CONTRACTS
from lvgp.contracts.catalogue import all_terms, contract_named, contract_names
from lvgp.contracts.holdings import Holding
from lvgp.contracts.terms import SEPARATOR, entries
from lvgp.errors import InputError, flag, require_choice
from lvgp.files.layout import Layout
from lvgp.files.numbers import by_value, has_percent_sign
from lvgp.files.vocabulary import direction_of, side_of, words
from lvgp.market.contract_table import ContractTable, RunTerms
from lvgp.options.declaration import TRUTH
from lvgp.options.limits import MAX_MATURITY
from lvgp.options.reading import YEARS_IN, ReadOptions
from lvgp.untyped import Given, JsonObject
from lvgp.valuation.book_headers import CASH, STOCK
from lvgp.valuation.positions import Position

_TIMES = "schedule", "time"
_DECIDING_TERMS = "type", "kind"
"""Their defaults make quite another contract, so they are said even if the book has no column."""


class BookRows(ContractTable):
    """A book's cells, which become positions one row at a time."""

    def __init__(
        self, layout: Layout, run: RunTerms, options: ReadOptions, terms: list[str]
    ) -> None:
        kinds = {name: {term.kind for term in all_terms()[name].values()} for name in terms}
        present = [name for name in terms if name in layout.table]
        numeric = [name for name in present if kinds[name] - {"str", "bool"}]
        super().__init__(layout, run, options, ("quantity", "multiplier", "mark"), numeric)
        columns = self.columns
        self._usual_kinds = {name: min(kinds[name]) for name in terms}
        self._terms = {name: CONTRACTS[name].terms() for name in contract_names()}
        listed = {name: columns.entries(name) for name in numeric}
        self._numbers = {n: dict(zip(x, columns.read(x), strict=True)) for n, x in listed.items()}
        self._years = {
            name: dict(zip(times, self.years(times, name), strict=True))
            for name, times in listed.items()
            if kinds[name].intersection(_TIMES)
        }
        self._is_cut = columns.text["overfull"].to_numpy()
        if layout.delimiter == SEPARATOR and (self._years or "trigger" in listed):
            self._is_cut = self._is_cut | columns.text["beyond"].to_numpy()

        in_payoff = by_value(columns.cells("payoff"), side_of)
        self._has_two_types = (
            (in_payoff != "") & (self.types != "") & (in_payoff != self.types)
        ).to_numpy()
        cells = columns.text[present].assign(type=self.types.mask(self.types == "", in_payoff))
        if "style" in columns:
            cells["exercise"] = columns.cells("style")
        self._present = {*present, *["exercise"] * ("style" in columns)}
        self._cells = cells.to_dict("records")
        plain_strikes = columns.numbers("strike").mask(columns.is_percent("strike"))
        self._coded_strikes = self.coded_strikes(plain_strikes).to_numpy()
        self._bases = {name: self.bases(name).to_numpy() for name in numeric}
        self._notes: dict[str, list[int]] = {}  # The places of the rows of which each is said.
        self.quantities = self._signed_quantities()
        self.multipliers = self._multipliers()

    def _signed_quantities(self) -> pd.Series:
        """Return the quantities, negative for a sale by either their sign or their side."""
        quantities = self.columns.numbers("quantity")
        cells = self.columns.cells("side")
        self._require(
            np.isfinite(quantities) & ~self.columns.is_percent("quantity"),
            "quantity is not a number",
        )
        if "side" not in self.columns:
            return quantities
        sides = by_value(cells, direction_of)
        self._require((sides != "") | (cells == ""), "side is neither buy nor sell")
        self._require(
            (sides != "buy") | (quantities >= 0), "side is buy, but its quantity is negative"
        )
        sold = quantities[sides == "sell"]
        if (sold < 0).any():
            self._require(
                (sides != "sell") | (quantities <= 0),
                "quantity is positive, while other sales have negative ones",
            )
        self.warn(cells == "", "the side is blank, so the quantity's own sign is taken.")
        return quantities.mask(sides == "sell", -quantities.abs())

    def _multipliers(self) -> pd.Series:
        multipliers = self.columns.numbers("multiplier")
        is_blank = self.columns.cells("multiplier") == ""
        self._require(
            is_blank | multipliers.between(1e-300, 1e300), "multiplier is not a positive number"
        )
        is_expected = "multiplier" in self.columns or self.columns.symbols["strike"].notna()
        self.warn(is_blank & is_expected, "no multiplier is given, so it is taken as 1.")
        return multipliers.fillna(1.0)

    def marks(self) -> pd.Series:
        """Return the price of one unit as the book has it, or NaN where it has none."""
        marks = self.columns.numbers("mark")
        marks = marks.mask(self.columns.is_percent("mark"), marks / 100).where(np.isfinite(marks))
        self.warn(marks.isna(), "the mark is blank or is no number, so it is not judged.")
        return marks

    def _require(self, is_right: pd.Series, fault: str) -> None:
        """Refuse the first position for which a condition is false, and name its `fault`."""
        if not is_right.all():
            line = self.columns.text["row"][~is_right].iloc[0]
            raise InputError(f"The position on line {line} cannot be used. Its {fault}.")

    def with_default_payoffs(self, names: pd.Series) -> pd.Series:
        """Name as vanillas the rows that have a strike or a symbol, and no payoff."""
        has_strike = (self.columns.cells("strike") != "") | np.isfinite(self._coded_strikes)
        is_plain = (names == "") & has_strike
        has_symbol = self.columns.symbols["strike"].notna()
        self.warn(is_plain & ~has_symbol, "no payoff is given, so it is taken as vanilla.")
        return names.mask(is_plain, "vanilla")

    def all_warnings(self, noun: str, used: Collection[str]) -> list[str]:
        every = np.arange(len(self._cells))
        for text, places in self._notes.items():
            self.warn(np.isin(every, places), text)
        return super().all_warnings(noun, used)

    def _note(self, place: int, text: str) -> None:
        self._notes.setdefault(text, []).append(place)

    def position(self, place: int, payoff: str) -> Position:
        """Return the position in one row, or raise an error that says what is wrong."""
        maturity = float(self.maturities.iat[place])
        has_time = self.has_time.iat[place]
        if self._is_cut[place]:
            raise InputError(
                f"It has more cells than the header. If `{SEPARATOR}` stands between the cells, a "
                "list of dates or levels must be in quotes."
            )
        if has_time and np.isnan(maturity):
            raise InputError("Its maturity is not years, a tenor or a date.")
        if self._has_two_types[place]:
            raise InputError("Its payoff and its type name different sides.")
        require_choice("The payoff", payoff, [*self._terms, STOCK, CASH])
        if payoff in (STOCK, CASH):
            return self._held(self._holding(place, payoff, maturity))
        if maturity <= 0:
            self._note(place, "it has expired, and counts for nothing. Add what it paid as cash.")
            return self._held(Holding())
        terms = self._stated_terms(place, payoff)
        contract = contract_named(payoff, {n: x for n, x in terms.items() if x is not False})
        for name in self._terms[payoff].keys() - terms.keys():
            if name in self._present or name in _DECIDING_TERMS:
                default = getattr(contract, name, None) if name != "exercise" else "european"
                taken = "left out" if default is None else f"taken as {str(default).lower()}"
                self._note(place, f"the {name.replace('_', ' ')} is blank, so it is {taken}.")
        return Position.of(contract, maturity if has_time else None, self._years_to)

    def _held(self, holding: Holding) -> Position:
        """Return a position in stock or cash. Its maturity only says which future it follows."""
        return Position(holding, float(self.run.dating.maturities[0]))

    def _holding(self, place: int, payoff: str, maturity: float) -> Holding:
        """Return the stock or cash in one row."""
        idle = [name for name, cell in self._cells[place].items() if cell != ""]
        idle += ["maturity"] * (payoff == STOCK and not np.isnan(maturity))
        if idle:
            self._note(place, f"{payoff} has no use for its {' and '.join(idle)}.")
        if payoff == STOCK:
            return Holding(shares=1.0)
        if maturity > MAX_MATURITY:
            raise InputError(f"Its maturity is past {MAX_MATURITY:g} years.")
        return Holding(cash=1.0, paid_in=maturity if maturity > 0 else 0.0)

    def _stated_terms(self, place: int, payoff: str) -> JsonObject:
        """Return the terms that one row gives, by name."""
        own = self._terms[payoff]
        cells = self._cells[place]
        terms: JsonObject = {}
        if "strike" in own and np.isfinite(self._coded_strikes[place]):
            terms["strike"] = float(self._coded_strikes[place])
        # The strike goes first, since other levels may be percentages of it.
        for name in sorted(cells, key=lambda name: name != "strike"):
            if cells[name] != "":
                kind = own[name].kind if name in own else self._usual_kinds[name]
                if kind in ("str", "bool"):
                    terms[name] = _word(name, kind, cells[name])
                else:
                    base = self._base(name, place, payoff, terms) if kind != "decimal" else None
                    terms[name] = self._term(name, kind, place, base)
        return terms

    def _base(self, name: str, place: int, payoff: str, terms: dict) -> tuple[float, str] | None:
        """Return what a percentage in a term is of, and its name; None if the term is no level."""
        contract = CONTRACTS[payoff]
        if name not in (*contract.level_terms, *contract.past_terms):
            return None
        if contract.strike_is_initial_level and name != "strike" and "strike" in terms:
            return terms["strike"], "the strike"
        return self._bases[name][place], self.base_name(name)

    def _years_to(self, name: str, times: list[Given]) -> NDArray:
        """Return the years to the entries of a term's cell, which were all read beforehand."""
        years = np.array([self._years[name][time] for time in times], float)
        if np.isnan(years).any():
            raise InputError(
                f"{flag(name)} holds {times[np.isnan(years).argmax()]!r}; give years or dates."
            )
        return years

    def _term(self, name: str, kind: str, place: int, base: tuple[float, str] | None) -> Given:
        """Read a numeric cell as its `kind` of term, in the units that contracts take."""
        cell = self._cells[place][name]
        listed = entries(cell)
        numbers = np.array([self._numbers[name][entry] for entry in listed], float)
        is_lone = listed == [cell]
        unit = self.columns.unit(name)
        if (
            kind == "schedule"
            and is_lone
            and float(numbers[0]).is_integer()
            and unit not in YEARS_IN
        ):
            return int(numbers[0])
        if kind in _TIMES:
            return listed
        if unit == "percent" or has_percent_sign(listed):
            numbers = numbers / 100 * (1.0 if kind == "decimal" else base[0] if base else np.nan)
            if base:
                self._note(place, f"the {name.replace('_', ' ')} is a percentage of {base[1]}.")
        elif unit == "basis points":
            numbers = numbers / 10_000 * (1.0 if kind == "decimal" else np.nan)
        elif name == "elapsed":
            numbers = numbers * self.columns.years_in_unit(name)
        elif unit:
            raise InputError(f"Its {name} is in {unit}, which is no unit of that term.")
        is_readable = (is_lone or kind == "levels") and listed and np.isfinite(numbers).all()
        if not is_readable or (kind == "int" and numbers[0] % 1):
            need = "a whole number" if kind == "int" else "a number"
            raise InputError(f"Its {name} is {cell!r}; give {need}.")
        if kind == "levels":
            return numbers.tolist()
        return int(numbers[0]) if kind == "int" else float(numbers[0])


def _word(name: str, kind: str, cell: Given) -> str | bool:
    """Read a cell that holds a word or a switch."""
    if kind == "str":
        return side_of(cell) or cell if name == "type" else "-".join(words(cell))
    if (truth := TRUTH.get(str(cell).strip().lower())) is None:
        raise InputError(f"Its {name} is {cell!r}; give true or false.")
    return truth
