"""The design of a stored run, from which its model can be built again."""

from dataclasses import replace

from lvgp.model.design import Design
from lvgp.options.model import ModelSettings
from lvgp.runs.run import Run
from lvgp.untyped import JsonObject, Keywords


def single_date_settings(posterior: Run) -> ModelSettings:
    """Return a run's settings, without any range or prior of a series' own hyperparameters."""
    settings = posterior.settings
    ranges = _of_one_date(posterior, settings.ranges)
    return replace(settings, ranges=ranges, priors=_of_one_date(posterior, settings.priors))


def _of_one_date(posterior: Run, by_name: Keywords) -> JsonObject:
    """Leave out the hyperparameters that only a series has."""
    if "carried" not in posterior.other_groups:
        return dict(by_name)
    own = {*posterior.knots.ranges(), "noise"}
    return {name: value for name, value in by_name.items() if name in own}


def design_of(posterior: Run) -> Design:
    """Return the design of a run's quotes and knots under one date's prior."""
    record = posterior.record
    knots = posterior.knots
    ranges = _of_one_date(posterior, record["ranges"])
    correlation = record["error_correlation"]
    start = posterior.mode_surface.latent[0]
    settings = single_date_settings(posterior)
    return Design(settings, posterior.fitted, {}, knots, ranges, correlation, {}, start)
