"""Building HTML. A string is text and is escaped; only these functions make markup."""

from base64 import b64encode
from collections.abc import Iterable, Sequence
from html import escape

_WITHOUT_END_TAG = ("img", "input", "meta", "link")


class Html(str):
    """Markup, as opposed to text."""


def tag(element: str, /, *children: str, **attributes: str) -> Html:
    """An element. In an attribute's name _ stands for -, and a last _ is dropped."""
    named = (f' {k.rstrip("_").replace("_", "-")}="{escape(v)}"' for k, v in attributes.items())
    end = "" if element in _WITHOUT_END_TAG else f"</{element}>"
    return Html(f"<{element}{''.join(named)}>{together(children)}{end}")


def together(children: Iterable[str]) -> Html:
    """One after the other."""
    return Html("".join(child if isinstance(child, Html) else escape(child) for child in children))


def listed(items: Sequence[str], kind: str = "") -> Html:
    """A list, or nothing if it has no items."""
    return tag("ul", *(tag("li", item) for item in items), class_=kind) if items else Html()


def table(head: Sequence[str], rows: Iterable[Sequence[str]], left: Iterable[int] = (0,)) -> Html:
    """A table whose columns are flush right but for those in `left`."""
    kinds = ["text" if k in set(left) else "number" for k in range(len(head))]

    def line(element: str, cells: Sequence[str]) -> Html:
        return tag("tr", *(tag(element, c, class_=k) for c, k in zip(cells, kinds, strict=False)))

    body = tag("tbody", *(line("td", row) for row in rows))
    return tag("div", tag("table", tag("thead", line("th", head)), body), class_="scroll")


def facts(values: dict[str, str], kind: str = "") -> Html:
    """Names and their values, but for the empty ones."""
    items = (together([tag("dt", k), tag("dd", v)]) for k, v in values.items() if v)
    return tag("dl", *items, class_=kind)


def figure(png: bytes, title: str, caption: str, **attributes: str) -> Html:
    """A picture held in the page itself."""
    image = tag("img", src=f"data:image/png;base64,{b64encode(png).decode()}", alt=title)
    legend = tag("figcaption", tag("strong", f"{title.rstrip('.')}."), f" {caption}")
    return tag("figure", tag("div", image, class_="scroll"), legend, **attributes)
