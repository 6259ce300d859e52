"""The page that holds a report, and the blocks that it is made of."""

import base64
import io
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import jinja2
from PIL import Image
from plotly.offline import get_plotlyjs

from trace_core.arrays import Array
from trace_eval.report.charts import Chart, Figure, plot
from trace_io.files import write_file

_PICTURE_SIDE = 640


class Measure(NamedTuple):
    """How a figure is shown: multiplied by `scale`, with `digits` decimals."""

    label: str
    unit: str = ""
    digits: int = 0
    scale: float = 1.0

    @property
    def heading(self) -> str:
        return f"{self.label} ({self.unit})" if self.unit else self.label

    def text(self, value: float | None, signed: bool = False) -> str:
        if value is None or not math.isfinite(value):
            return "–"
        shown = round(value * self.scale, self.digits) + 0.0  # adding zero turns -0.0 into 0.0
        return f"{shown:{'+' * signed},.{self.digits}f}"


#: The figures of `metrics.json` and of a sweep, by key.
MEASURES = {
    "psnr": Measure("PSNR", "dB", 2),
    "ssim": Measure("SSIM", digits=3),
    "lpips": Measure("LPIPS", digits=3),
    "depth_l1_m": Measure("Depth error", "cm", 1, 100),
    "completion": Measure("Completion", "%", 1, 100),
    "accuracy_m": Measure("Mesh accuracy", "cm", 1, 100),
    "path_m": Measure("Path", "m", 1),
    "turning_rad": Measure("Turning", "°", 0, 180 / math.pi),
    "min_clearance_m": Measure("Least clearance", "m", 2),
    "collisions": Measure("Collisions"),
    "refused_share": Measure("Refused", "%", 1, 100),
    "horizons": Measure("Horizons"),
    "surfels": Measure("Surfels"),
}


class Table(NamedTuple):
    """Text cells. The first `names` columns name a row and the others are figures."""

    title: str
    note: str
    columns: list[str]
    rows: list[list[str]]
    names: int = 1


class Plot(NamedTuple):
    title: str
    figure: Figure
    note: str = ""
    large: bool = False

    @classmethod
    def of(cls, chart: Chart) -> "Plot":
        return cls(chart.title, plot(chart))


class Pair(NamedTuple):
    """(H, W, 3) uint8 images of one view."""

    title: str
    truth: Array
    render: Array


class Section(NamedTuple):
    """A heading and its blocks. One with no blocks is left out."""

    title: str
    note: str = ""
    tables: Sequence[Table] = ()
    pairs: Sequence[Pair] = ()
    plots: Sequence[Plot] = ()


def write_page(
    path: Path, title: str, summary: str, tiles: list[tuple[Measure, float]], *sections: Section
) -> None:
    """Write a report. Every text is escaped."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters["picture"] = _picture
    page = environment.get_template("page.html").render(
        title=title,
        summary=summary,
        tiles=tiles,
        sections=[part for part in sections if part.tables or part.pairs or part.plots],
        plotly=get_plotlyjs(),
    )
    write_file(path, page.encode(errors="replace"))


def _picture(pixels: Array) -> str:
    """A data URL. The pictures are lossless, so that every flaw in them is the map's."""
    image, file = Image.fromarray(pixels), io.BytesIO()
    image.thumbnail((_PICTURE_SIDE, _PICTURE_SIDE))
    image.save(file, "WEBP", lossless=True, method=0)
    return f"data:image/webp;base64,{base64.b64encode(file.getvalue()).decode()}"
