"""Do the default preset's 90% bands hold the truth of synthetic markets?"""

from dataclasses import dataclass

import numpy as np

import lvgp
from benchmarks.common import begin, show
from lvgp.market.synthetic import SyntheticMarket


@dataclass(frozen=True)
class Parametric(SyntheticMarket):
    """A local vol given in strike, with a hump in time. Prices come from a very fine mesh."""

    power: float = -1.0
    hump: float = 0.0

    def local_vol(self, maturity, strike, xp=np):
        hump = 1 + self.hump * xp.exp(-(((maturity - 0.4) / 0.25) ** 2))
        return self.long_vol * hump * xp.exp(self.power * xp.tanh(xp.log(strike / self.spot)))

    def implied_vol(self, maturity, strike):
        import jax

        with jax.enable_x64(True):
            calls = lvgp.dupire_prices(
                lambda t, k: self.local_vol(t, k, jax.numpy),
                *(maturity, strike, self.spot, self.rate, self.dividend),
                strike_nodes=1600,
                time_steps=800,
            )
        terms = {"forward": self.forward(maturity), "discount": np.exp(-self.rate * maturity)}
        return lvgp.implied_vol(np.asarray(calls), maturity, strike, **terms)


MARKETS = {
    "SSVI, index skew": SyntheticMarket(),
    "SSVI, stressed": SyntheticMarket(short_vol=0.5, long_vol=0.25, reversion=3.0, skew=-0.7),
    "SSVI, calm": SyntheticMarket(short_vol=0.1, long_vol=0.18, curvature=1.1),
    "SSVI, symmetric smile": SyntheticMarket(short_vol=0.6, long_vol=0.7, skew=0.0),
    "power skew": Parametric(),
    "power skew, hump in time": Parametric(power=-1.5, hump=0.3),
}


def synthetic(scratch):
    from lvgp.calibration.assessment import recovery

    def rows():
        for name, market in MARKETS.items():
            found = []
            for seed, spread in enumerate((0.002, 0.004, 0.01)):
                posterior = lvgp.calibrate(
                    market.quotes(seed=seed + 1, spread=spread), progress=False
                )
                figures = recovery(posterior.surfaces, posterior.fitted, market)
                found.append([figures[f"true_{n}_coverage_90"] for n in ("price", "local_vol")])
            cells = [f"{x.mean():.0%} ({x.min():.0%} to {x.max():.0%})" for x in np.array(found).T]
            yield {"synthetic market": name, "true prices": cells[0], "true local vols": cells[1]}

    show(rows())


if __name__ == "__main__":
    begin({"synthetic": synthetic})
