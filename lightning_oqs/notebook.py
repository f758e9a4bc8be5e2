"""Pictures and tables as a notebook shows them. They need no display and no pyplot."""

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEFT = 'style="text-align: left; padding: 0.15em 0.8em"'


def new_figure(width: float, height: float) -> "Figure":
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width, height), layout="constrained")
    # Notebooks show a figure by this method when pyplot has not been imported.
    figure._repr_png_ = lambda: png(figure)  # type: ignore[attr-defined]
    return figure


def png(figure: "Figure") -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    return buffer.getvalue()


def html_image(figure: "Figure", description: str) -> str:
    data = base64.b64encode(png(figure)).decode()
    return f'<img src="data:image/png;base64,{data}" alt="{escape(description)}">'


def html_table(caption: str, rows: Iterable[Sequence[str]]) -> str:
    """The first cell of each row is its heading."""
    lines = [f"<p><b>{escape(caption)}</b></p><table>"]
    for heading, *cells in rows:
        data = "".join(f"<td {_LEFT}>{escape(cell)}</td>" for cell in cells)
        lines.append(f"<tr><th {_LEFT}>{escape(heading)}</th>{data}</tr>")
    return "".join([*lines, "</table>"])


def html_paragraph(text: str, is_warning: bool = False) -> str:
    style = ' style="border-left: 4px solid #d9822b; padding-left: 0.6em"' if is_warning else ""
    return f"<p{style}>{escape(text)}</p>"
