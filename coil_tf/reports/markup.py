"""Pieces of HTML. Whatever is passed as text is escaped, and only `Html` is not."""

from collections.abc import Iterable, Sequence
from html import escape


class Html(str):
    """Text that is markup already."""


def joined(parts: Iterable[object]) -> Html:
    return Html("".join(part if isinstance(part, Html) else escape(str(part)) for part in parts))


def tag(name: str, *content: object, kind: str = "") -> Html:
    opening = f'{name} class="{escape(kind)}"' if kind else name
    return Html(f"<{opening}>{joined(content)}</{name}>")


def bullets(texts: Iterable[object]) -> Html:
    return tag("ul", *(tag("li", text) for text in texts))


def folded(title: str, *content: object) -> Html:
    return tag("details", tag("summary", title), *content)


def table(heads: Sequence[str], rows: Iterable[Sequence[object]]) -> Html:
    """A row starts with its name. One that has nothing but None after it is left out."""
    lines = [tag("tr", *(tag("th", head) for head in heads))] if heads else []
    for name, *cells in rows:
        if any(cell is not None for cell in cells):
            lines.append(tag("tr", tag("th", name), *(tag("td", "–" if cell is None else cell) for cell in cells)))
    return tag("div", tag("table", *lines), kind="wide")


def bar(share: float, text: str) -> Html:
    return joined([Html(f'<span class="bar"><i style="width:{share:.0%}"></i></span>'), text])
