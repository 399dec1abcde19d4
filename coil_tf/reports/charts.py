"""Small charts over time. Only the lines are SVG, so the labels stay readable at any width and in any script."""

from collections.abc import Mapping, Sequence
from html import escape

from coil_tf.base.text import number
from coil_tf.reports.markup import Html, tag

MOST_LABELS = 4
Values = Sequence[float | None]


def extent(series: Sequence[Values]) -> tuple[float, float]:
    known = [value for values in series for value in values if value is not None]
    return (min(known), max(known)) if known else (0.0, 0.0)


def chart(
    title: str, lines: Mapping[str, Values], ends: tuple[float, float], times: Sequence[str], labels: Sequence[str] = ()
) -> Html:
    """`lines` are named by their CSS class. With `labels`, the values are indices into them."""
    if labels:
        ends, ticks = (0, len(labels) - 1), labels if len(labels) <= MOST_LABELS else [labels[0], labels[-1]]
    else:
        ticks = _ticks(*ends)
    paths = "".join(f'<path class="{kind}" d="{_path(values, *ends)}"/>' for kind, values in lines.items())
    width = max(map(len, lines.values()))
    drawing = f'<svg role="img" aria-label="{escape(title)}" viewBox="0 0 {width} 100" preserveAspectRatio="none">'
    return tag(
        "figure",
        tag("figcaption", title),
        tag("div", *(tag("span", tick) for tick in ticks), kind="y"),
        Html(f"{drawing}{paths}</svg>"),
        tag("div", *(tag("span", time) for time in times), kind="x"),
        kind="chart",
    )


def _ticks(low: float, high: float) -> list[str]:
    if low == high:
        return [number(low)]
    return [number(low), number(high)] if number(low) != number(high) else [f"{low:g}", f"{high:g}"]


def _path(values: Values, low: float, high: float) -> str:
    """Each value holds until the next. None leaves a gap."""
    parts, drawing = [], False
    for x, value in enumerate(values):
        if value is not None:
            y = 92 - 84 * (value - low) / (high - low) if high > low else 92
            parts.append(f"V{y:.1f}h1" if drawing else f"M{x} {y:.1f}h1")
        drawing = value is not None
    return "".join(parts)
