"""Plots as inline SVG."""

import io
from collections.abc import Callable
from typing import Any

from .._optional import require

_WIDTH = 4.4  # inches, which a phone can show
_POINTS = 72  # to the inch, the unit of SVG


def svg(draw: Callable[[Any], Any], height: float) -> str:
    """Return a plot whose labels are escaped text, narrow enough for a phone."""
    matplotlib = require("matplotlib", "plot")
    figure = require("matplotlib.figure", "plot").Figure(
        (_WIDTH, height), dpi=_POINTS, layout="constrained"
    )
    output = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "", "text.usetex": False}):
        renderer = _renderer(figure, output)
        figure.canvas.get_renderer = lambda: renderer  # the layout measures text through it
        draw(figure.subplots())
        figure.draw(renderer)
        renderer.finalize()
    return output.getvalue()[output.getvalue().index("<svg") :]


def _renderer(figure: Any, output: io.StringIO) -> Any:
    """Return a renderer that measures a letter which matplotlib's font lacks as a wide one.

    The browser's fonts draw the text, so Chinese or Hindi labels need no font here.
    """
    fonts = require("matplotlib.font_manager", "plot")
    known = fonts.get_font(fonts.findfont(fonts.FontProperties())).get_charmap()
    width, height = figure.get_size_inches()
    metadata = dict.fromkeys(["Creator", "Date", "Format", "Type"])
    vector = require("matplotlib.backends.backend_svg", "plot").RendererSVG(
        width * _POINTS, height * _POINTS, output, image_dpi=100, metadata=metadata
    )
    measure = vector.get_text_width_height_descent
    vector.get_text_width_height_descent = lambda text, font, ismath: measure(
        "".join(letter if ord(letter) in known else "W" for letter in text), font, ismath
    )
    mixed = require("matplotlib.backends.backend_mixed", "plot")
    return mixed.MixedModeRenderer(figure, width, height, 100, vector)
