"""`viterbinet inspect`: what a saved model has learned, in words and as a picture."""

import argparse
from pathlib import Path
from typing import Any

from ..adaptive.model import Model, load_model
from ..base.errors import require
from ..base.files import write_picture
from ..likelihoods.parametric import Parametric
from ..monitor.drawing import (
    draw_likelihood,
    draw_network,
    draw_noise,
    draw_prefilter,
    draw_taps,
    taps_of,
)
from ..recordings import check_output

_FORMATS = ("png", "svg", "pdf")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a model file (.npz)")
    parser.add_argument(
        "-o",
        "--output",
        metavar="PICTURE",
        help="a .png, .svg or .pdf file (default: the model's name with .png, in this folder)",
    )


def run(arguments: argparse.Namespace) -> int:
    model = load_model(arguments.model)
    output = arguments.output or f"{Path(arguments.model).stem}.png"
    picture_format = Path(output).suffix[1:].lower()
    require(picture_format in _FORMATS, f"cannot write {output}: use .png, .svg or .pdf")
    check_output(output, [arguments.model])
    print(model.describe())
    if isinstance(model.likelihood, Parametric):
        print(
            "Taps behind the prefilter:" if model.stages else "Taps:",
            "  ".join(f"{tap:.3g}" for tap in taps_of(model.likelihood)),
        )
        print(f"SNR: {model.likelihood.snr_db:.1f} dB")
    if model.held_out_ser is not None:
        print(f"SER on held-out pilots: {model.held_out_ser:.2g}")
    with write_picture(output, (9, 7 if model.stages else 4.5), picture_format) as figure:
        _draw(figure, model)
    print(f"Picture: {output}")
    return 0


def _draw(figure: Any, model: Model) -> None:
    likelihood, stages = model.likelihood, model.stages
    layout = ["LT", "LN"] if isinstance(likelihood, Parametric) else ["LL"]
    if stages:
        layout.insert(0, "PW" if stages.network else "PP")
    panels = figure.subplot_mosaic(";".join(layout), width_ratios=[5, 4])
    draw_likelihood(panels["L"], model)
    if isinstance(likelihood, Parametric):
        draw_taps(
            panels["T"], likelihood, stages.feedback.echoes if stages and stages.feedback else None
        )
        draw_noise(panels["N"], likelihood)
    if stages:
        draw_prefilter(panels["P"], stages.prefilter)
    if stages and stages.network:
        draw_network(panels["W"], stages.network)
