"""What books and lists of contracts share: each row's maturity, strike, side and underlying."""

from collections.abc import Collection, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from lvgp.arrays import NDArray
from lvgp.errors import InputError
from lvgp.files.columns import Columns, read_times
from lvgp.files.dates import find_order
from lvgp.files.fields import label, option_types, with_side_off_the_strike
from lvgp.files.layout import Layout
from lvgp.files.numbers import Numbers, by_value
from lvgp.files.vocabulary import words
from lvgp.market.curves import Curves
from lvgp.market.expiries import day_of, rule_of, years_of_sessions
from lvgp.market.timing import Dating, settles_in_the_morning, years_between
from lvgp.market.underlyings import listing, with_underlyings
from lvgp.market.venue import on_wall_clock
from lvgp.options.limits import MAX_MATURITY
from lvgp.options.reading import TRADING_DAYS, ReadOptions
from lvgp.untyped import Given
from lvgp.venues.record import AMERICAN, find_market

SHARED_COLUMNS = (
    *("maturity", "expiry", "days", "strike", "moneyness", "type", "style"),
    *("symbol", "root", "underlying", "morning", "settlement_time"),
)
_SAME_DAYS = 4 / 365  # Two maturities agree within this many years, as weekends allow,
_SAME_SHARE = 0.02  # plus this share, as day counts do.


class RunTerms(NamedTuple):
    """What a run knows that a table of contracts may rest on."""

    dating: Dating
    curves: Curves
    underlying: str
    exercise: str


class ContractTable:
    """The terms of each row of a table. `warnings` gathers what was assumed or disagrees."""

    def __init__(
        self,
        layout: Layout,
        run: RunTerms,
        options: ReadOptions,
        numeric: Iterable[str] = (),
        lists: Iterable[str] = (),
    ) -> None:
        numeric = ("maturity", "expiry", "days", "strike", "moneyness", *numeric)
        self.columns = Columns(with_side_off_the_strike(layout), options, numeric, lists)
        self.run = run
        self.warnings: list[str] = []
        symbols = self.columns.symbols
        names = {
            n: by_value(self.columns.cells(n), label) for n in ("underlying", "root", "morning")
        }
        names["root"] = names["root"].mask(names["root"] == "", symbols["root"])
        self._names = pd.DataFrame(names).assign(exchange=symbols["exchange"])
        self.has_time = (
            pd.concat([symbols["expiry"], *map(self.columns.cells, SHARED_COLUMNS[:3])], axis=1)
            != ""
        ).any(axis=1)
        self.maturities = self._maturities()
        self.types = self._types()

    def warn(self, rows: pd.Series | NDArray, text: str) -> None:
        """Note a warning that names the lines of `rows`, if there are any."""
        if np.any(rows):
            self.warnings.append(f"{self.columns.lines(rows)}: {text}")

    def years(self, cells: pd.Series, name: str) -> pd.Series:
        """Return the years to entries of the column `name` that are terms, such as fixings."""
        times = self.columns.times(cells)
        return years_of_times(times.assign(number=self._spans(name, times)), self.run.dating)

    def _maturities(self) -> pd.Series:
        """Return each row's years: from an expiry date, unless years beside it say the same."""
        columns = self.columns
        dating = self.run.dating
        sources = {n: columns.cells(n) for n in ("expiry", "maturity", "days") if n in columns}
        sources["symbol"] = columns.symbols["expiry"]
        readings = {name: self._with_months_dated(columns.times(x)) for name, x in sources.items()}
        is_spanned = sum(x["number"].fillna(x["tenor"]).notna() for x in readings.values()) > 0
        found: list[tuple[str, pd.Series]] = []
        for name, times in readings.items():
            if dating.stamp is pd.NaT and not (times["stamp"].notna() & ~is_spanned).any():
                self.warn(times["stamp"].notna(), "the run has no date, so the expiry is not used.")
                times = times.assign(stamp=pd.NaT)
            exact = columns.times(columns.cells("settlement_time"))["stamp"]
            years = years_of_times(
                times.assign(number=np.nan, tenor=np.nan), dating, self._names, exact
            )
            found.append((name, years))
        dated = len(found)
        found += [(name, self._spans(name, times)) for name, times in readings.items()]
        chosen = found[0][1]
        source = pd.Series(found[0][0], columns.text.index)
        for place, (name, years) in enumerate(found[1:], 1):
            agrees = (years - chosen).abs() <= _SAME_DAYS + _SAME_SHARE * chosen.abs() * (
                place >= dated
            )
            differs = years.notna() & chosen.notna() & ~agrees
            for first in source[differs].unique():
                taken, other = (columns.layout.headers[n] for n in (first, name))
                self.warn(
                    differs & (source == first), f"{other} disagrees with {taken}, which is taken."
                )
            is_exact = (
                agrees & (place >= dated) & (name == "maturity") & readings[name]["number"].notna()
            )
            is_new = chosen.isna() | is_exact
            chosen = chosen.mask(is_new, years)
            source = source.mask(is_new, name)
        for name, cells in sources.items():
            times = readings[name][["number", "tenor", "stamp"]]
            if name != "symbol":
                unread = (cells != "") & times.isna().all(axis=1) & chosen.notna()
                self.warn(
                    unread, f"{columns.layout.headers[name]} cannot be read, and is not used."
                )
        return chosen

    def _spans(self, name: str, times: pd.DataFrame) -> pd.Series:
        """Return the years in a column's plain numbers and tenors."""
        if self.columns.unit(name) == TRADING_DAYS:
            dating = self.run.dating
            return years_of_sessions(times["number"], dating.stamp, dating.hours).fillna(
                times["tenor"]
            )
        return (times["number"] * self.columns.years_in_unit(name)).fillna(times["tenor"])

    def _with_months_dated(self, times: pd.DataFrame) -> pd.DataFrame:
        """Date contract months by the market's rule, or else by the run's one expiry in each."""
        dating = self.run.dating
        days = {}
        months = set(times["month"]) - {""} if dating.stamp is not pd.NaT else set()
        named = self._names["root"].max() or self._names["underlying"].max() or self.run.underlying
        market = find_market(named, self._names["exchange"].max(), dating.calendar)
        for text in sorted(months):
            listed = dating.settlements().normalize().unique()
            listed = listed[listed.strftime("%Y-%m") == text]
            if rule := rule_of(text, market):
                days[text] = day_of(text, rule, market, dating.hours, dating.stamp.year)
            elif len(listed) == 1:
                days[text] = listed[0]
            if days.get(text, pd.NaT) is not pd.NaT:
                said = f"the month {text} is taken to expire on {days[text]:%Y-%m-%d}."
                self.warn(times["month"] == text, said)
        if not days:
            return times
        return times.assign(stamp=times["stamp"].fillna(pd.to_datetime(times["month"].map(days))))

    def _types(self) -> pd.Series:
        """Return `call` or `put`, the cell itself if it is neither, or nothing."""
        cells = self.columns.cells("type")
        coded = self.columns.symbols["type"]
        own = option_types(cells).astype(object)
        own = own.mask(own == "", cells)
        self._warn_of_symbols((own != "") & (coded != "") & (own != coded), "type")
        return own.mask(own == "", coded)

    def _warn_of_symbols(self, rows: pd.Series, name: str) -> None:
        self.warn(rows, f"the symbol disagrees with the {name}, which is taken.")

    def coded_strikes(self, stated: pd.Series) -> pd.Series:
        """Return the strikes that the symbols or a moneyness give. `stated` are the rows' own."""
        symbols = self.columns.symbols
        spot = self.run.curves.spot
        # A symbol may hold thousandths without the zeros that show it.
        is_scaled = ~symbols["is_in_currency"] & (symbols["strike"] > 100 * spot)
        coded = symbols["strike"].mask(is_scaled, symbols["strike"] / 1000)
        self._warn_of_symbols((stated / coded - 1).abs() > 1e-6, "strike")
        shares = self.columns.numbers("moneyness")
        is_percent = self.columns.is_percent("moneyness") | (shares.dropna().median() > 10)
        relative = shares.mask(is_percent, shares / 100) * self.bases("moneyness")
        is_used = stated.isna() & coded.isna() & relative.notna()
        self.warn(is_used, f"the strike is the moneyness times {self.base_name('moneyness')}.")
        return coded.fillna(relative)

    def _is_of_forward(self, name: str) -> bool:
        return bool({"f", "fwd", "forward"} & set(words(self.columns.layout.headers.get(name, ""))))

    def bases(self, name: str) -> pd.Series:
        """Return the level of which a percentage in a column is taken, for each row."""
        curves = self.run.curves
        years = self.maturities.fillna(0).clip(0, MAX_MATURITY).to_numpy()
        levels = (
            curves.forward(years) if self._is_of_forward(name) else curves.path(0 * years, years)
        )
        return pd.Series(levels, self.maturities.index)

    def base_name(self, name: str) -> str:
        """Return what a message calls the level that `bases` gives."""
        if self._is_of_forward(name):
            return "the forward"
        return (
            "today's future"
            if self.run.curves.futures
            else f"today's spot, {self.run.curves.spot:g}"
        )

    def check_underlyings(self, rows: pd.Series) -> None:
        """Refuse several underlyings among `rows`, and warn of one that is not the run's."""
        if not rows.any():
            return
        names = sorted(set(with_underlyings(self._names[rows])["underlying"]) - {""})
        if len(names) > 1:
            raise InputError(f"The table has several underlyings ({listing(names)}), so split it.")
        if names and self.run.underlying not in ("", names[0]):
            self.warnings.append(
                f"The table is on {names[0]}, but the run is of {self.run.underlying}."
            )
        if self.run.exercise == AMERICAN:
            is_listed = self.columns.symbols["strike"].notna() & (self.columns.cells("style") == "")
            self.warn(
                is_listed & rows,
                "the run's quotes are American, but without a column `exercise` this is European.",
            )

    def all_warnings(self, noun: str, used: Collection[str]) -> list[str]:
        """Return the warnings, after one for the columns that are not among the names `used`."""
        unused = self.columns.layout.unused({*SHARED_COLUMNS, *used})
        found = [*dict.fromkeys(self.columns.read.assumed), *self.warnings]
        if unused:
            named = ", ".join(header or "with no header" for header in unused)
            found.insert(0, f"The {noun} columns {named} are not used.")
        return found


def years_of_times(
    times: pd.DataFrame,
    dating: Dating,
    names: pd.DataFrame | None = None,
    exact: pd.Series | None = None,
) -> pd.Series:
    """Return years, from what `read_times` gives. A date settles as the run's contracts do.

    A `root` or `morning` among the `names`, or an `exact` time, may say otherwise.
    """
    years = times["number"].fillna(times["tenor"])
    if times["stamp"].isna().all():
        return years
    if dating.stamp is pd.NaT:
        raise InputError("The run has no quote date, so give maturities in years, not expiries.")
    if names is None:
        names = pd.DataFrame({"root": "", "morning": ""}, times.index)
    is_timed = times["stamp"] > times["stamp"].dt.normalize()
    stamps = on_wall_clock(times["stamp"], times["offset"].where(is_timed), dating.zone)
    day = stamps.dt.normalize()
    is_told = (names[["root", "morning"]] != "").any(axis=1)
    found = dating.maturity(day, settles_in_the_morning(names), is_told)
    own = stamps.where(stamps != day)
    own = own if exact is None else exact.where(day.notna()).fillna(own)
    return years.fillna(years_between(dating.stamp, own)).fillna(found)


def years_to(name: str, times: Given, dating: Dating) -> NDArray:
    """Return the years to each of an option's `times`, which are years, tenors or dates."""
    cells = pd.Series([str(x) for x in np.atleast_1d(np.asarray(times, object))], dtype=object)
    read = read_times(cells, Numbers([cells], "point"), find_order([cells]))
    years = years_of_times(read, dating)
    if years.isna().any():
        raise InputError(f"{name} holds {cells[years.isna().argmax()]!r}; give years or dates.")
    return years.to_numpy(float)
