"""The frame of a report: one HTML page that needs no other file and no network.

The pictures, the style (page.css) and the script (page.js) are all embedded, so the page can be
mailed or opened on a machine that is offline.
"""

from base64 import b64encode
from collections.abc import Mapping, Sequence
from hashlib import sha256
from importlib.resources import files

from acmescan.report.markup import Html, listed, tag, together
from acmescan.version import __version__


def document(
    title: str,
    byline: str,
    cards: Mapping[str, int],
    warnings: Sequence[str],
    sections: Mapping[str, Html],
) -> str:
    """A whole page as HTML.

    Args:
        title: Its heading.
        byline: The line under the heading.
        cards: The headline counts, by what they count.
        warnings: What the reader should know first.
        sections: Their contents, by their headings. An empty one is left out, as is its link.
    """
    anchors = {name: name.lower().replace(" ", "-") for name, body in sections.items() if body}
    credit = (
        f"Made by acmescan {__version__}. The model is that of Palowitch, Shabalin, Zhou, Nobel "
        "and Wright, Biometrics 2018."
    )
    style, script = (
        Html(files(__package__).joinpath(name).read_text("utf-8"))
        for name in ("page.css", "page.js")
    )
    # This policy has the browser itself refuse to fetch anything, or to run any other script.
    policy = (
        "default-src 'none'; img-src data:; style-src 'unsafe-inline'; "
        f"script-src 'sha256-{b64encode(sha256(script.encode()).digest()).decode()}'"
    )
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=policy),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("link", rel="icon", href="data:,"),
        tag("title", title),
        tag("style", style),
    )
    counts = (tag("div", tag("b", f"{count:,}"), name) for name, count in cards.items())
    body = tag(
        "body",
        tag("header", tag("h1", title), tag("p", byline)),
        tag("nav", *(tag("a", name, href=f"#{anchor}") for name, anchor in anchors.items())),
        tag("div", *counts, class_="cards"),
        listed([together([tag("b", "Warning: "), each]) for each in warnings], "warnings"),
        *(tag("section", tag("h2", name), sections[name], id=at) for name, at in anchors.items()),
        tag("footer", credit),
        tag("script", script),
    )
    return f"<!DOCTYPE html>\n{tag('html', head, body, lang='en')}\n"
