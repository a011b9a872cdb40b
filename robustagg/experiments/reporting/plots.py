"""The report's pictures, as PNG bytes. They hold no legend, which the page gives as text that can wrap."""

import io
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
_PANEL = (3.0, 2.4)
_TITLE_WIDTH = 38
_FULL_INFLUENCE = 3
"""In equal shares."""


class Line(NamedTuple):
    colour: str
    style: str
    """As CSS and matplotlib both name it."""


def line_for(position: int) -> Line:
    return Line(matplotlib.colors.to_hex(f"C{position % 10}"), ("solid", "dashed", "dotted")[position // 10 % 3])


def curves(panels: Mapping[str, Mapping[Line, Sequence[Run]]]) -> bytes:
    """Panels keep their size however many there are."""
    columns, rows = min(len(panels), _PANELS_PER_ROW), -(-len(panels) // _PANELS_PER_ROW)
    titles = ["\n".join(textwrap.fill(line, _TITLE_WIDTH) for line in title.split("\n")) for title in panels]
    height = _PANEL[1] + 0.15 * max(title.count("\n") for title in titles)
    # Labels are the user's text, so a $ in them must not start a formula.
    with matplotlib.rc_context({"text.parse_math": False, "font.size": 8}):
        figure = Figure(figsize=(_PANEL[0] * columns, height * rows))
        for place, (title, lines) in enumerate(zip(titles, panels.values(), strict=True)):
            row, column = divmod(place, columns)
            box = (
                (column + 0.16) / columns,
                (rows - 1 - row + 0.42 / height) / rows,
                0.8 / columns,
                1.65 / height / rows,
            )
            panel = figure.add_axes(box, title=title, ylim=(0, 100), xlabel="round")
            panel.set_ylabel("" if column else "test accuracy, %")
            panel.grid(alpha=0.3)
            for line, seeds in lines.items():
                _draw(panel, line, seeds)
        stream = io.BytesIO()
        figure.savefig(stream, format="png", dpi=100)
    return stream.getvalue()


def influence_map(run: Run) -> bytes:
    """One pixel for each client and point of the curve."""
    stream, shares = io.BytesIO(), np.transpose(run.influence)
    imsave(stream, shares, vmin=0, vmax=_FULL_INFLUENCE / len(shares), format="png")
    return stream.getvalue()


def colour_of(goodness: float) -> str:
    return matplotlib.colors.to_hex(matplotlib.colormaps["RdYlBu"](0.15 + 0.7 * goodness**2))


def _draw(panel: Axes, line: Line, seeds: Sequence[Run]) -> None:
    """The mean, in a band from the worst seed to the best. A cross marks where a seed diverged."""
    rounds = max((run.rounds for run in seeds), key=len)
    accuracy = 100 * np.array([np.pad(run.accuracy, (0, len(rounds) - len(run.accuracy))) for run in seeds])
    panel.plot(
        rounds, accuracy.mean(0), color=line.colour, linestyle=line.style, linewidth=1.2, marker="." * (len(rounds) < 3)
    )
    panel.fill_between(rounds, accuracy.min(0), accuracy.max(0), color=line.colour, alpha=0.12, linewidth=0)
    ends = [run.diverged_at for run in seeds if run.diverged_at]
    panel.plot(ends, [3] * len(ends), "x", color=line.colour, markersize=8, markeredgewidth=2)
