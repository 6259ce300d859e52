"""The page that holds a report, and the blocks that it is made of."""

import base64
import io
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import jinja2
from markupsafe import Markup
from PIL import Image
from plotly.offline import get_plotlyjs

from trace_core.arrays import Array
from trace_eval.report.charts import Chart, Figure, plot
from trace_eval.viewer.renderer import pack
from trace_io.files import write_file

_PICTURE_SIDE = 1024
_MOST_LOSSLESS_PIXELS = 512 * 512
#: Beside a viewer of more characters than this, the page's size is worth compressing plotly.js.
_LARGE_VIEWER = 5_000_000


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
    "ergodic_metric": Measure("Ergodic metric", digits=3),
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
    truth_label: str = "Truth"


class Section(NamedTuple):
    """A heading and its blocks. One with no blocks is left out."""

    title: str
    note: str = ""
    tables: Sequence[Table] = ()
    pairs: Sequence[Pair] = ()
    plots: Sequence[Plot] = ()
    viewer: Markup = Markup()


def write_page(
    path: Path, title: str, summary: str, tiles: list[tuple[Measure, float]], *sections: Section
) -> None:
    write_file(path, render_page(title, summary, tiles, *sections))


def render_page(
    title: str, summary: str, tiles: list[tuple[Measure, float]], *sections: Section
) -> bytes:
    """A report as UTF-8. Every text is escaped."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters["picture"] = _picture
    large = any(len(part.viewer) > _LARGE_VIEWER for part in sections)
    page = environment.get_template("page.html").render(
        title=title,
        summary=summary,
        tiles=tiles,
        sections=[
            part for part in sections if any((part.tables, part.pairs, part.plots, part.viewer))
        ],
        plotly=pack(get_plotlyjs().encode()) if large else get_plotlyjs(),
        plotly_is_packed=large,
    )
    return page.encode(errors="replace")


def _picture(pixels: Array) -> str:
    """A data URL. Pictures are lossless or, if large, nearly so: a flaw in them is the map's."""
    image, file = Image.fromarray(pixels), io.BytesIO()
    image.thumbnail((_PICTURE_SIDE, _PICTURE_SIDE))
    kind = "webp" if image.width * image.height <= _MOST_LOSSLESS_PIXELS else "jpeg"
    options = {"webp": {"lossless": True, "method": 0}, "jpeg": {"quality": 90, "subsampling": 0}}
    image.save(file, kind, **options[kind])
    return f"data:image/{kind};base64,{base64.b64encode(file.getvalue()).decode()}"
