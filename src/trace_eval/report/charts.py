"""Charts as plain data, and their form for plotly.js."""

import base64
import html
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from trace_core.arrays import Array

#: What `Plotly.newPlot` takes: `data` and `layout`.
Figure: TypeAlias = dict[str, Any]

#: Paul Tol's vibrant and muted colours, which stay apart under colour blindness.
_COLORS = "0077bb ee7733 009988 cc3311 33bbee ee3377 332288 999933 882255 777777"
PALETTE = [f"#{color}" for color in _COLORS.split()]


class Series(NamedTuple):
    """Named values. `spread` is drawn to either side of `y`; `color` indexes the palette."""

    name: str
    x: Sequence[Any] | Array
    y: Sequence[float] | Array
    color: int
    spread: Sequence[float] | Array | None = None


class Chart(NamedTuple):
    """Lines or stacked areas over numbers, or points over the names in the series' `x`."""

    title: str
    x_label: str
    y_label: str
    series: list[Series]
    kind: Literal["lines", "areas", "points"] = "lines"


def color_of(series: Series) -> str:
    return PALETTE[series.color % len(PALETTE)]


def plot(chart: Chart) -> Figure:
    """The chart for plotly.js."""
    layout: dict[str, Any] = {
        "xaxis": axis(chart.x_label),
        "yaxis": axis(chart.y_label),
        "showlegend": len(chart.series) > 1,
    }
    if chart.kind == "points":
        layout |= {"scattermode": "group", "scattergap": 0.35}
        layout["xaxis"]["type"] = "category"
        layout["yaxis"]["range"] = _range(chart.series)  # Grouped points would start from zero.
    return figure([trace for line in chart.series for trace in _traces(chart, line)], layout)


def figure(traces: list[dict[str, Any]], layout: dict[str, Any]) -> Figure:
    """Traces in the page's style."""
    style = {
        "font": {"family": "system-ui, sans-serif", "size": 12, "color": "#39434d"},
        "margin": {"l": 10, "r": 30, "t": 10, "b": 10},
        "legend": {"orientation": "h", "x": 0, "y": 1, "yanchor": "bottom"},
        "modebar": {"orientation": "v", "remove": ["select", "lasso", "autoscale"]},
    }
    return {"data": traces, "layout": style | layout}


def axis(label: str) -> dict[str, Any]:
    title = {"text": _literal(label)}
    return {"title": title, "automargin": True, "gridcolor": "#e8ecf0", "zerolinecolor": "#aab4be"}


def packed(values: Array | Sequence[float], dtype: str = "f4") -> dict[str, str]:
    """Numbers as a plotly.js typed array, which is far smaller than text."""
    array = np.ascontiguousarray(values, f"<{dtype}")
    shape = ",".join(map(str, array.shape))
    return {"dtype": dtype, "shape": shape, "bdata": base64.b64encode(array.tobytes()).decode()}


def _range(series: list[Series]) -> list[float]:
    """From a little below the lowest point or bar to a little above the highest."""
    reaches = [(np.asarray(s.y), 0 if s.spread is None else np.asarray(s.spread)) for s in series]
    ends = np.concatenate([y + side * spread for y, spread in reaches for side in (-1, 1)])
    low, high = float(np.nanmin(ends)), float(np.nanmax(ends))
    margin = 0.1 * (high - low or 1)
    return [low - margin, high + margin]


def _traces(chart: Chart, series: Series) -> list[dict[str, Any]]:
    color, name = color_of(series), _literal(series.name)
    trace: dict[str, Any] = {"name": name, "legendgroup": name, "y": packed(series.y)}
    if chart.kind == "points":
        trace |= {"x": [_literal(label) for label in series.x], "offsetgroup": name}
        if series.spread is not None:
            trace["error_y"] = {"array": packed(series.spread), "color": color, "thickness": 1.5}
        return [trace | {"mode": "markers", "marker": {"color": color, "size": 9}}]
    mode = "lines" if len(series.x) > 1 else "markers"
    trace |= {"x": packed(series.x), "mode": mode, "line": {"color": color, "width": 2}}
    if chart.kind == "areas":
        trace["stackgroup"] = "all"
    if series.spread is None:
        return [trace]
    above, below = np.add(series.y, series.spread), np.subtract(series.y, series.spread)
    band = {
        "x": packed(np.append(series.x, series.x[::-1])),
        "y": packed(np.append(above, below[::-1])),
        "mode": "none",
        "fill": "toself",
        "fillcolor": f"{color}26",
        "hoverinfo": "skip",
        "showlegend": False,
    }
    return [trace | band, trace]


def _literal(text: str) -> str:
    """Text that plotly.js shows as it is, though its labels understand some HTML."""
    return html.escape(text, quote=False)
