"""The one way from clean quotes to a model that is ready to be fitted."""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Float

from lvgp.arrays import NDArray
from lvgp.calibration.exercise import settled_design
from lvgp.market.quotes import Quotes
from lvgp.model.assembly import Capacity, assemble, capacity_of
from lvgp.model.design import Design
from lvgp.model.knots import Knots
from lvgp.model.program import LocalVolModel
from lvgp.options.model import ModelSettings


class Prepared(NamedTuple):
    """A model, with what it was made from."""

    quotes: Quotes
    design: Design
    model: LocalVolModel

    @property
    def first_z(self) -> Float[NDArray, " hyperparameters"]:
        """The standardised hyperparameters from which a search for the mode begins."""
        return self.model.hyperprior.standardised(self.design.guess)


def prepare(
    quotes: Quotes,
    settings: ModelSettings,
    *,
    like: Knots | None = None,
    revise: Callable[[Design], Design] = lambda design: design,
    padding: Callable[[Capacity], Capacity] = Capacity.rounded,
) -> Prepared:
    """Select the quotes, learn the clock and the carry, lay out the knots, and build the model.

    Args:
        quotes: One date's clean quotes.
        settings: The options of the model.
        like: In a series, the last date's knots, whose layout is kept.
        revise: Checks or changes the design before any array is built from it.
        padding: Turns the sizes that the design needs into those of the model's arrays.
    """
    design = revise(settled_design(quotes, settings, like))
    return Prepared(quotes, design, assemble(design, padding(capacity_of(design))))
