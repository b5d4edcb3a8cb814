"""Sequential calibration and forecasts on real series."""

import pandas as pd

import lvgp
from benchmarks.common import begin, data, show, timed


def _study(folder, files, *options):
    run = timed("lvgp", "track", *files, "-o", folder, "--json", *options, cache=f"{folder}-cache")
    table = pd.DataFrame(run.figures["dates"])
    print(
        f"{len(table)} dates, {len(run.figures['skipped'])} skipped, "
        f"{table['converged'].eq(True).sum()} converged; {run.seconds:.0f} s, "
        f"{run.gigabytes:.1f} GB\n"
    )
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
    return table


def year_2011(scratch):
    file = data("spx-2011-weekly.csv")
    table = _study(scratch / "2011", [file]).set_index("date")
    alone = [lvgp.calibrate(file, date=d, method="laplace", progress=False) for d in table.index]
    ratio = table["price_rmse"] / [posterior.summary()["price_rmse"] for posterior in alone]
    print(
        f"Price RMSE against the date alone: median {ratio.median():.2f}, worst {ratio.max():.2f}"
    )


def summer_2019(scratch, *options):
    scratch = scratch / "-".join(("2019", *options))
    _study(scratch / "2019", sorted(data("spx-2019-weekly").iterdir()), *options)
    series = lvgp.load_series(scratch / "2019")
    gaps = [
        abs(v["vix"] - v["vix_from_quotes"]) for v in (lvgp.vix(series[d]) for d in series.dates)
    ]
    print(f"The VIX of a run is at most {max(gaps):.3f} from that of its quotes.")


def separable(scratch):
    options = "--dynamics", "separable", "--method", "laplace"
    _study(scratch / "separable", [data("spx-2011-weekly.csv")], *options)


def authors(scratch):
    _study(scratch / "authors", [data("authors-synthetic-series.csv")], "--preset", "paper")


if __name__ == "__main__":
    begin(
        {
            "2011": year_2011,
            "2019": summer_2019,
            "2019-laplace": lambda scratch: summer_2019(scratch, "--method=laplace"),
            "separable": separable,
            "authors": authors,
        }
    )
