"""Draw the report's pictures, as PNG bytes, and choose its colours.

The pictures hold no legend. The page gives it as text, which can wrap.
"""

import colorsys
import io
import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import imsave

from robustagg.experiments.reporting.results import Run

_PANELS_PER_ROW = 4
_TITLE_CHARACTERS_PER_LINE = 38

# A panel's layout, in inches.
_PANEL_WIDTH = 3.0
_PANEL_HEIGHT = 2.4
_EXTRA_TITLE_LINE_HEIGHT = 0.15
_AXES_BOTTOM = 0.42
_AXES_HEIGHT = 1.65
# The rest of its layout, as shares of its width.
_AXES_LEFT = 0.16
_AXES_WIDTH = 0.8

_COLOUR_COUNT = 10
"""The length of matplotlib's default colour cycle."""
_DASH_PATTERNS = ("solid", "dashed", "dotted")
_HUE_STEP = (math.sqrt(5) - 1) / 2
"""Steps of the golden ratio around the colour wheel never return to a hue, and keep neighbours far apart."""
_FEWEST_POINTS_WITHOUT_MARKERS = 3
_DIVERGENCE_MARK_ACCURACY = 3
"""The height, in percent, of the cross that marks a diverged run."""
_BRIGHTEST_INFLUENCE = 3
"""The influence that gets the brightest colour, as a multiple of an equal share."""


class LineStyle(NamedTuple):
    """How a curve is drawn, in terms that both CSS and matplotlib understand."""

    colour: str
    dashes: str


Panel = Sequence[tuple[LineStyle, Sequence[Run]]]
"""The curves of one plot. Each has its style, and the runs (one for each seed) that it averages."""


def line_style(index: int) -> LineStyle:
    """Return the style of a plot's `index`-th curve.

    Each time that matplotlib's colours run out, the dashes change. Once those run out too, each curve gets a new hue.
    """
    cycle, colour_index = divmod(index, _COLOUR_COUNT)
    if cycle < len(_DASH_PATTERNS):
        colour = matplotlib.colors.to_hex(f"C{colour_index}")
    else:
        hue = (index * _HUE_STEP) % 1
        colour = matplotlib.colors.to_hex(colorsys.hsv_to_rgb(hue, 0.9, 0.6))
    dashes = _DASH_PATTERNS[cycle % len(_DASH_PATTERNS)]
    return LineStyle(colour, dashes)


def score_colour(goodness: float) -> str:
    """Return a table cell's colour as a hex string, from red for a goodness of 0 to blue for 1."""
    # The square spreads the high scores apart. The colour map's ends are too dark to put text on.
    position = 0.15 + 0.7 * goodness**2
    return matplotlib.colors.to_hex(matplotlib.colormaps["RdYlBu"](position))


def draw_accuracy_curves(panels: Mapping[str, Panel]) -> bytes:
    """Draw test accuracy by round, in one panel for each title. Panels keep their size however many there are."""
    columns = min(len(panels), _PANELS_PER_ROW)
    rows = math.ceil(len(panels) / _PANELS_PER_ROW)
    titles = [_wrap_title(title) for title in panels]
    extra_title_lines = max(title.count("\n") for title in titles)
    row_height = _PANEL_HEIGHT + _EXTRA_TITLE_LINE_HEIGHT * extra_title_lines

    # Labels are the user's text, so a $ in them must not start a formula.
    with matplotlib.rc_context({"text.parse_math": False, "font.size": 8}):
        figure = Figure(figsize=(_PANEL_WIDTH * columns, row_height * rows))
        for index, panel in enumerate(panels.values()):
            box = _axes_box(index, rows, columns, row_height)
            axes = figure.add_axes(box, title=titles[index], ylim=(0, 100), xlabel="round")
            if index % columns == 0:
                axes.set_ylabel("test accuracy, %")
            axes.grid(alpha=0.3)
            for style, runs in panel:
                _draw_curve(axes, style, runs)
        png = io.BytesIO()
        figure.savefig(png, format="png", dpi=100)
    return png.getvalue()


def draw_influence_map(run: Run) -> bytes:
    """Draw the clients' influence, with one row of pixels for each client and one column for each evaluation."""
    influence = np.transpose(run.influence)
    client_count = len(influence)
    png = io.BytesIO()
    imsave(png, influence, vmin=0, vmax=_BRIGHTEST_INFLUENCE / client_count, format="png")
    return png.getvalue()


def _wrap_title(title: str) -> str:
    lines = [textwrap.fill(line, _TITLE_CHARACTERS_PER_LINE) for line in title.split("\n")]
    return "\n".join(lines)


def _axes_box(index: int, rows: int, columns: int, row_height: float) -> tuple[float, float, float, float]:
    """Return the left, bottom, width and height of the `index`-th panel's axes, as shares of the figure."""
    row, column = divmod(index, columns)
    rows_below = rows - 1 - row
    left = (column + _AXES_LEFT) / columns
    bottom = (rows_below + _AXES_BOTTOM / row_height) / rows
    width = _AXES_WIDTH / columns
    height = _AXES_HEIGHT / row_height / rows
    return left, bottom, width, height


def _draw_curve(axes: Axes, style: LineStyle, runs: Sequence[Run]) -> None:
    """Draw the mean accuracy in a band from the worst seed to the best, with a cross where a seed diverged."""
    rounds = max((run.rounds for run in runs), key=len)
    # A diverged run stops early, and counts as 0 from then on.
    padded = [np.pad(run.accuracy, (0, len(rounds) - len(run.accuracy))) for run in runs]
    accuracy = 100 * np.array(padded)

    marker = ""
    if len(rounds) < _FEWEST_POINTS_WITHOUT_MARKERS:
        marker = "."
    axes.plot(rounds, accuracy.mean(0), color=style.colour, linestyle=style.dashes, linewidth=1.2, marker=marker)
    axes.fill_between(rounds, accuracy.min(0), accuracy.max(0), color=style.colour, alpha=0.12, linewidth=0)

    diverged_rounds = [run.diverged_at for run in runs if run.diverged_at]
    heights = [_DIVERGENCE_MARK_ACCURACY] * len(diverged_rounds)
    axes.plot(diverged_rounds, heights, "x", color=style.colour, markersize=8, markeredgewidth=2)
