"""The manual's pictures that no example on a page draws. All are of synthetic markets.

They run in a folder that holds the files of `docs.examples.write_inputs`.
"""

import io
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import lvgp
from lvgp.report import style
from lvgp.report.subject import Subject

_DOTS_AN_INCH = 100
_COLOURS = 128


def save(figure: Figure, file: str) -> None:
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=_DOTS_AN_INCH)
    Path(file).write_bytes(with_palette(buffer))


def with_palette(png: io.BytesIO) -> bytes:
    """Return a picture in few colours, which takes about a quarter of the bytes."""
    picture = Image.open(png).convert("RGB").quantize(_COLOURS, Image.Quantize.FASTOCTREE)
    # The quantiser averages the colours near white, which would leave the background grey.
    palette = np.reshape(picture.getpalette(), (-1, 3))
    palette[picture.getpixel((0, 0))] = 255
    picture.putpalette(palette.ravel().tolist())
    picture.save(buffer := io.BytesIO(), format="png", optimize=True)
    return buffer.getvalue()


def overview() -> Figure:
    """Draw a surface in its band, beside two smiles that pass through their spreads."""
    # Few quotes with wide spreads, so that the spreads and the band can be seen at this size.
    quotes = lvgp.SyntheticMarket().quotes(days=(30, 91, 365), strikes=13, spread=0.02)
    posterior = lvgp.calibrate(quotes, progress=False)
    figure = plt.figure(figsize=(11, 3.6), layout="constrained")
    grid = figure.add_gridspec(1, 3, width_ratios=(1.45, 1, 1))
    surface = figure.add_subplot(grid[0], projection="3d")
    maturities = np.linspace(0.15, 1.5, 10)
    strikes = np.linspace(2800, 5200, 28)
    lvgp.plots.envelope(posterior, ax=surface, maturities=maturities, strikes=strikes)
    surface.locator_params(nbins=3)
    lvgp.plots.smiles(posterior, [0.08, 1.0], axes=[figure.add_subplot(grid[i]) for i in (1, 2)])
    return figure


def knots() -> Figure:
    """Draw where the knots lie, and how the expiries share one smile in the strike input."""
    posterior = lvgp.load("run.nc")
    figure, (places, smiles) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    local_vol = posterior.to_arviz().posterior["local_vol"]
    strikes = local_vol["strike"].values
    maturities = np.broadcast_to(local_vol["maturity"].values[:, None], strikes.shape)
    fitted = posterior.fitted
    places.plot(fitted["strike"], 1.06 * fitted["maturity"], "|", color=style.INK, label="quotes")
    places.plot(strikes.ravel(), maturities.ravel(), ".", color=style.BLUE, label="knots")
    places.set(yscale="log", xlim=(0, 8000))
    style.tenor_axis(places.yaxis)
    style.finish(places, "A row of knots for each expiry", "strike", "maturity")

    x = np.linspace(-2, 1.4, 120)
    colours = plt.colormaps["viridis"](np.linspace(0, 0.85, len(posterior.expiries)))
    for t, colour in zip(posterior.expiries, colours, strict=True):
        strike = posterior.forward(t) * np.exp(style.deviation(posterior, t) * np.sinh(x))
        vol = Subject.of(posterior).centre("local_vol", t, strike)
        smiles.plot(x, vol, color=colour, label=style.tenor(t))
    style.finish(smiles, "The rows have much the same shape", "strike input x", "", percent=True)
    return figure


def clock() -> Figure:
    """Draw how a few draws share the variance of the first two intervals among their days."""
    posterior = lvgp.load("run.nc")
    timeline = posterior.knots.timeline
    expiries = posterior.expiries[:2]
    t = np.linspace(0, expiries[-1], 800)
    figure, ax = plt.subplots(figsize=(7, 3.6), layout="constrained")
    lines = ax.plot(365 * t, 365 * timeline.elapsed(t, np.arange(12)).T, color=style.BLUE, lw=0.6)
    lines[0].set_label("draws")
    ax.plot(
        365 * expiries, 365 * timeline.elapsed(expiries), "o", color=style.INK, label="expiries"
    )
    title = "Trading time slows at weekends, and is known only at the expiries"
    style.finish(ax, title, "calendar days", "trading time, in days")
    return figure
