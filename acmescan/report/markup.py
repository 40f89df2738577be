"""Builds HTML so that nothing from the user's files can become markup.

A plain string counts as text, and is escaped wherever it is placed. Only an `Html` string, which
the functions here return, passes unchanged.
"""

from base64 import b64encode
from collections.abc import Iterable, Sequence
from html import escape

_WITHOUT_END_TAG = ("img", "input", "meta", "link")


class Html(str):
    """A string that is markup already, and so must not be escaped."""


def tag(element: str, /, *children: str, **attributes: str) -> Html:
    """Make an HTML element.

    Args:
        element: The element's name, such as "p".
        children: The content. Plain strings are escaped.
        attributes: In a name, "_" stands for "-". A final "_" is dropped, so that `class_` gives
            "class".
    """
    named = (f' {k.rstrip("_").replace("_", "-")}="{escape(v)}"' for k, v in attributes.items())
    end = "" if element in _WITHOUT_END_TAG else f"</{element}>"
    return Html(f"<{element}{''.join(named)}>{together(children)}{end}")


def together(children: Iterable[str]) -> Html:
    """Join pieces of markup and text into one piece of markup, escaping the text."""
    return Html("".join(child if isinstance(child, Html) else escape(child) for child in children))


def listed(items: Sequence[str], kind: str = "") -> Html:
    """A bulleted list of the CSS class `kind`, or nothing if there are no items."""
    return tag("ul", *(tag("li", item) for item in items), class_=kind) if items else Html()


def table(head: Sequence[str], rows: Iterable[Sequence[str]], left: Iterable[int] = (0,)) -> Html:
    """A table. The columns numbered in `left` are aligned as text, and the others as numbers."""
    kinds = ["text" if k in set(left) else "number" for k in range(len(head))]

    def line(element: str, cells: Sequence[str]) -> Html:
        return tag("tr", *(tag(element, c, class_=k) for c, k in zip(cells, kinds, strict=False)))

    body = tag("tbody", *(line("td", row) for row in rows))
    return tag("div", tag("table", tag("thead", line("th", head)), body), class_="scroll")


def facts(values: dict[str, str], kind: str = "") -> Html:
    """A list of names with their values. A name whose value is empty is left out."""
    items = (together([tag("dt", k), tag("dd", v)]) for k, v in values.items() if v)
    return tag("dl", *items, class_=kind)


def figure(png: bytes, title: str, caption: str, **attributes: str) -> Html:
    """A captioned picture. The PNG is embedded, so that the page needs no other file."""
    image = tag("img", src=f"data:image/png;base64,{b64encode(png).decode()}", alt=title)
    legend = tag("figcaption", tag("strong", f"{title.rstrip('.')}."), f" {caption}")
    return tag("figure", tag("div", image, class_="scroll"), legend, **attributes)
