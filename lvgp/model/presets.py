"""The choices that differ between the `market` and `paper` presets."""

import pandas as pd

from lvgp.market.exercise import european
from lvgp.market.selection import as_calls, select_market, select_paper
from lvgp.model.knots import Knots
from lvgp.model.layouts.box import BoxKnots
from lvgp.model.layouts.futures import FuturesKnots
from lvgp.model.layouts.levelled import LevelledKnots
from lvgp.options.model import ModelSettings
from lvgp.venues.record import EUROPEAN


class Market:
    """The default: every usable quote, with errors that follow the spreads."""

    def layout(self, on_futures: bool) -> type[Knots]:
        """Return the class of knots that a new fit takes."""
        return FuturesKnots if on_futures else LevelledKnots

    def select(
        self, quotes: pd.DataFrame, settings: ModelSettings
    ) -> tuple[pd.DataFrame, pd.Series]:
        """Return the quotes to fit, and why each of the others is left out."""
        reason = select_market(quotes)
        return quotes[reason == ""], reason

    def noise_scale(self, has_spreads: bool) -> str:
        """Return the default of `--noise-scale`."""
        return "spread" if has_spreads else "vega"


class Paper(Market):
    """The paper's grid of calls, with errors of one size."""

    def layout(self, on_futures: bool) -> type[Knots]:
        return BoxKnots

    def select(
        self, quotes: pd.DataFrame, settings: ModelSettings
    ) -> tuple[pd.DataFrame, pd.Series]:
        reason = select_paper(quotes, settings.columns, settings.rows)
        return as_calls(european(quotes[reason == ""]).assign(exercise=EUROPEAN)), reason

    def noise_scale(self, has_spreads: bool) -> str:
        return "constant"


PRESETS = {"market": Market(), "paper": Paper()}
