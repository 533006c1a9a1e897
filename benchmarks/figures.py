"""Redraw the pictures in docs/images: ``python -m benchmarks.figures``."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from PIL import Image

import pymc_normality as pmn

ROOT = Path(__file__).parents[1]


def save(figure: plt.Figure, name: str) -> None:
    """With a palette, which makes the file a third of the size."""
    figure.set_dpi(100)
    figure.canvas.draw()
    image = Image.fromarray(np.asarray(figure.canvas.buffer_rgba())).convert("RGB")
    path = ROOT / "docs" / "images" / f"{name}.png"
    image.quantize(128, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(
        path, optimize=True
    )
    print(f"{path.name}: {path.stat().st_size / 1000:.0f} kB")


def overview() -> None:
    """The regression of examples/report.py: the coefficients are fine, and sigma is not."""
    model = runpy.run_path(str(ROOT / "examples" / "report.py"))["regression"]()
    report = pmn.diagnose(model, random_seed=1)
    figure, axes = plt.subplots(
        1, 3, figsize=(11, 3.1), width_ratios=[1.5, 1, 1], layout="constrained"
    )
    report.plot(ax=axes[0])
    report.plot("marginals", var_names=["beta[dose]", "sigma"], ax=axes[1:])
    save(figure, "overview")


def joint() -> None:
    """The three plots of the joint density, for the mean and sd of six observations."""
    with pm.Model():
        mu, sigma = pm.Normal("mu", 0, 10), pm.HalfNormal("sigma", 5)
        pm.Normal("y", mu, sigma, observed=[0.3, 1.9, -0.8, 1.1, 2.4, 0.6])
        report = pmn.diagnose(random_seed=1)
    figure, axes = plt.subplots(1, 3, figsize=(13, 4.2), layout="constrained")
    for kind, ax in zip(("rays", "contours", "coverage"), axes, strict=True):
        report.plot(kind, ax=ax, random_seed=1)
    save(figure, "joint")


if __name__ == "__main__":
    plt.switch_backend("Agg")
    overview()
    joint()
