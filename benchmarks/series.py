"""Sequential calibration and forecasts, on real series and on a synthetic kind."""

import time
from contextlib import contextmanager
from unittest import mock

import numpy as np
import pandas as pd

import lvgp
from benchmarks.common import begin, data, show, timed
from lvgp.runtime import computing
from tests.support import wandering_chains

SEARCH = "lvgp.calibration.fit.fit_laplace"


def _study(folder, files, *options):
    run = timed("lvgp", "track", *files, "-o", folder, "--json", *options, cache=f"{folder}-cache")
    table = pd.DataFrame(run.figures["dates"])
    print(
        f"{len(table)} dates, {len(run.figures['skipped'])} skipped, "
        f"{table['converged'].eq(True).sum()} converged; {run.seconds:.0f} s, "
        f"{run.gigabytes:.1f} GB\n"
    )
    _show_scores(folder)
    return table


def _show_scores(folder):
    show(
        {
            "steps": int(row["steps"]),
            "target": name,
            "RMSE": row[f"{name}_rmse"],
            "against persistence": round(row[f"{name}_rmse"] / row[f"{name}_rmse_persistence"], 3),
            "90% coverage": f"{row[f'{name}_coverage_90']:.1%}",
            "CRPS against persistence": round(
                row[f"{name}_crps"] / row[f"{name}_crps_persistence"], 3
            ),
        }
        for row in lvgp.backtest(folder, progress=False).horizons.to_dict("records")
        for name in ("implied_vol", "vix")
    )


def year_2011(scratch):
    file = data("spx-2011-weekly.csv")
    table = _study(scratch / "2011", [file]).set_index("date")
    alone = [lvgp.calibrate(file, date=d, method="laplace", progress=False) for d in table.index]
    ratio = table["price_rmse"] / [posterior.summary()["price_rmse"] for posterior in alone]
    print(
        f"Price RMSE against the date alone: median {ratio.median():.2f}, worst {ratio.max():.2f}"
    )


def summer_2019(scratch):
    _study(scratch / "2019", sorted(data("spx-2019-weekly").iterdir()), "--method=laplace")
    series = lvgp.load_series(scratch / "2019")
    gaps = [
        abs(v["vix"] - v["vix_from_quotes"]) for v in (lvgp.vix(series[d]) for d in series.dates)
    ]
    print(f"The VIX of a run is at most {max(gaps):.3f} from that of its quotes.")


def later_dates(scratch):
    """Time each whole chain in a series and alone, taking turns. The first two dates compile."""

    def rows():
        for file in sorted(data("spx-2019-weekly").iterdir()):
            quotes, started = lvgp.read_quotes(file), time.perf_counter()
            entry = lvgp.track(quotes, scratch / "later", progress=False).entries[-1]
            seconds = time.perf_counter() - started
            alone = lvgp.calibrate(quotes, progress=False).record
            yield {
                "date": entry["date"],
                "converged": entry["converged"],
                "seconds": seconds,
                "alone": alone["seconds"],
                "ratio": seconds / alone["seconds"],
                "RMSE": entry["price_rmse"],
                "RMSE alone": alone["price_rmse"],
            }

    show(rows())
    _show_scores(scratch / "later")


@contextmanager
def sampling_every_hyperparameter():
    """Have a later date's chains move all of z, at the cost of a factorisation for each step."""
    with mock.patch.multiple(
        "lvgp.series.held",
        blank_held=lambda model: model,
        held_at_mean=lambda fit: fit,
        with_held_drawn=lambda fit, held, z, rng: z,
    ):
        yield


def held(scratch):
    """Compare second dates, whose hyperparameters are the least sure, with exact sampling."""
    table = pd.read_csv(data("spx-2011-weekly.csv"))
    dates, options = sorted(table["date"].unique()), {"draws": 400, "progress": False}

    def rows():
        for first in (0, 30):
            weeks = table[table["date"].isin(dates[first : first + 2])]
            ours = lvgp.track(weeks, scratch / f"held-{first}", **options)[1]
            with sampling_every_hyperparameter():
                exact = lvgp.track(weeks, scratch / f"exact-{first}", **options)[1]
            a, b = ours.surfaces.latent, exact.surfaces.latent
            ratios, gaps = a.std(axis=0) / b.std(axis=0), a.mean(axis=0) - b.mean(axis=0)
            yield {
                "date": ours.record["date"],
                "knots' sd over the exact: median": np.median(ratios),
                "least": ratios.min(),
                "largest gap in the mean, in sds": np.abs(gaps / b.std(axis=0)).max(),
                "prices' sd over the exact": np.median(
                    ours.fitted["model_price_sd"] / exact.fitted["model_price_sd"]
                ),
            }

    show(rows())


def _seconds_by_start(earlier, later):
    """Time a fresh Laplace fit, one with `start`, and one that is handed its mode, taking turns."""
    options = {"method": "laplace", "progress": False}
    start = lvgp.calibrate(earlier, **options)
    with mock.patch(SEARCH, wraps=lvgp.fit_laplace) as search:
        lvgp.calibrate(later, **options)
    with computing():
        mode = lvgp.fit_laplace(*search.call_args.args, **search.call_args.kwargs)

    def seconds(start=None):
        return lvgp.calibrate(later, start=start, **options).record["seconds"]

    def without_a_search():
        with mock.patch(SEARCH, return_value=mode):
            return seconds()

    return np.median([[seconds(), seconds(start), without_a_search()] for _ in range(5)], axis=0)


def warm_start(scratch):
    """Start whole chains from the run of a week, a day and an hour before."""
    patterns = {
        "a week": "spx-2019-weekly/*",
        "a day": "spx-2026-daily/*",
        "an hour": "intraday/ndx-20260819-*",
    }

    def rows():
        for gap, pattern in patterns.items():
            chains = map(lvgp.read_quotes, sorted(data("").glob(pattern))[:2])
            fresh, started, unsearched = _seconds_by_start(*chains)
            yield {
                "apart": gap,
                "fresh, seconds": fresh,
                "with start, as a ratio": started / fresh,
                "with no search at all": unsearched / fresh,
            }

    show(rows())


def separable(scratch):
    options = "--dynamics", "separable", "--method", "laplace"
    _study(scratch / "separable", [data("spx-2011-weekly.csv")], *options)


def moving_level(scratch):
    """Score the bands where one shape moves alone, which the model of a series does not expect."""

    def horizons(seed):
        weeks, folder = list(wandering_chains(20, seed)), scratch / f"level-{seed}"
        series = lvgp.track(weeks, folder, method="laplace", progress=False)
        return lvgp.backtest(series, progress=False).horizons

    scores = pd.concat(map(horizons, range(5)))
    show(
        {
            "steps": steps,
            "target": name,
            "against persistence": (rows[f"{name}_rmse"] / rows[f"{name}_rmse_persistence"]).mean(),
            "90% coverage": f"{rows[f'{name}_coverage_90'].mean():.0%}",
            "in the worst series": f"{rows[f'{name}_coverage_90'].min():.0%}",
        }
        for steps, rows in scores.groupby("steps")
        for name in ("implied_vol", "vix")
    )


if __name__ == "__main__":
    begin(
        {
            "2011": year_2011,
            "2019-laplace": summer_2019,
            "later": later_dates,
            "held": held,
            "start": warm_start,
            "separable": separable,
            "level": moving_level,
        }
    )
