"""Figures as the page embeds them, and as files."""

import base64
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from isoflop.reporting.figures import PLOTS, Source, plot
from isoflop.reporting.marks import NAMES
from isoflop.reporting.style import rendered, settle
from isoflop.storage.files import check_figure, replacing

FILE_FORMATS = ("svg", "pdf", "png")


@dataclass(frozen=True)
class Picture:
    title: str
    caption: str
    svg: str
    """In base 64."""
    points: tuple[int, int]
    """Its width and height."""
    marks: list[tuple[float, float, str]]
    """What can be pointed at: shares of the width and of the height, and its name."""
    is_wide: bool


def named_picture(source: Source, figure: str, stem: Path | None) -> Picture:
    axes: Any = plot(source, figure)
    if figure == "watch":  # the page says it in full
        axes.set_title("")
    return picture(axes.figure, PLOTS[figure].title, PLOTS[figure].caption, stem)


def picture(figure: Any, title: str, caption: str, stem: Path | None) -> Picture:
    """With a `stem`, the figure's files are written too."""
    settle(figure)
    svg = rendered(figure, "svg")
    for ending in FILE_FORMATS if stem else ():
        check_figure(path := Path(f"{stem}.{ending}"))
        with replacing(path) as scratch:
            scratch.write_bytes(svg if ending == "svg" else rendered(figure, ending))
    width, height = (round(72 * inches) for inches in figure.get_size_inches())
    encoded = base64.b64encode(svg).decode()
    return Picture(title, caption, encoded, (width, height), _marks(figure), width > 400)


def _marks(figure: Any) -> list[tuple[float, float, str]]:
    marks = []
    for axes in figure.axes:
        if named := NAMES.get(axes):
            pixels = axes.transData.transform([(x, y) for x, y, _ in named])
            shares, frame = pixels / figure.bbox.size, axes.bbox.padded(1)
            marks += [
                (round(float(x), 4), round(1 - float(y), 4), text)
                for (x, y), place, (*_, text) in zip(shares, pixels, named, strict=True)
                if frame.x0 <= place[0] <= frame.x1 and frame.y0 <= place[1] <= frame.y1
            ]
    return sorted(marks)
