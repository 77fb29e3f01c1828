"""How things show themselves in a notebook."""

import html
from collections.abc import Mapping


def card(title: str, facts: Mapping[str, str], picture: str) -> str:
    """Only the picture is HTML."""
    cell = 'style="text-align:left;vertical-align:top;white-space:pre-line"'
    rows = "".join(
        f"<tr><th {cell}>{html.escape(name)}</th><td {cell}>{html.escape(text)}</td></tr>"
        for name, text in facts.items()
    )
    return (
        '<div style="display:flex;flex-wrap:wrap;gap:1em;align-items:flex-start">'
        f"<div><b>{html.escape(title)}</b><table>{rows}</table></div>{picture}</div>"
    )
