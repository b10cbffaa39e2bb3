"""A report as one HTML file that opens offline. All text is escaped."""

import base64
import io
import math
import warnings
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Self

import cv2
import jinja2
import numpy as np
from matplotlib.figure import Figure
from matplotlib.text import Text

from bbtrain.runtime.io.output import atomic_file

MAX_VIDEO_BYTES = 30_000_000
_FIGURE_DPI = 130
NIDE_NOTE = (
    "NIDE (normalised integral depth error) is |estimated depth − true depth| / true depth, averaged over "
    "a track's frames and then over the tracks. Lower is better, and a missed frame counts as 100%."
)


class Page:
    """Blocks in the order of the calls, which can be chained."""

    def __init__(self, title: str) -> None:
        self.title = title
        self._blocks: list[dict[str, Any]] = []

    def heading(self, text: str) -> Self:
        return self._add("heading", text=text)

    def text(self, text: str) -> Self:
        return self._add("text", text=text)

    def warning(self, text: str) -> Self:
        return self._add("warning", text=text)

    def code(self, text: str) -> Self:
        return self._add("code", text=text)

    def table(self, header: Sequence[object], rows: Iterable[Sequence[object]]) -> Self:
        """Floats are shown to four digits, None and NaN as a dash."""
        return self._add("table", header=header, rows=[[format_cell(cell) for cell in row] for row in rows])

    def figure(self, figure: Figure, caption: str = "") -> Self:
        png = _data_uri("image/png", figure_png(figure))
        return self._add("figure", source=png, caption=caption, width=round(figure.get_figwidth() * 96))

    def images(self, images: Iterable[tuple[np.ndarray, str]]) -> Self:
        """A gallery of BGR images with their captions."""
        items = [
            (_data_uri("image/jpeg", cv2.imencode(".jpg", image)[1].tobytes()), caption, image.shape[1])
            for image, caption in images
        ]
        return self._add("images", pictures=items)

    def video(self, path: Path, caption: str = "") -> Self:
        """Embed a video. Browsers play H.264 in .mp4, and VP8 or VP9 in .webm."""
        path = Path(path)
        if path.stat().st_size > MAX_VIDEO_BYTES:
            return self.text(f"The video {path.name} is too large for this page: open it in a player.")
        kind = "video/webm" if path.suffix.lower() == ".webm" else "video/mp4"
        return self._add("video", source=_data_uri(kind, path.read_bytes()), caption=caption)

    def write(self, path: Path) -> Path:
        templates = jinja2.Environment(
            loader=jinja2.PackageLoader("bbtrain.reports"), autoescape=True, trim_blocks=True
        )
        html = templates.get_template("page.html").render(title=self.title, blocks=self._blocks)
        with atomic_file(path) as partial:
            partial.write_text(html, encoding="utf-8", errors="replace")
        return Path(path)

    def _add(self, kind: str, **content: object) -> Self:
        self._blocks.append({"kind": kind, **content})
        return self


def percent(value: float | np.floating | None) -> str:
    """A share or a relative error as every page shows it: 0.138 is 13.8%, and None or NaN a dash."""
    return "–" if value is None or not math.isfinite(value) else f"{value:.1%}"


def format_cell(value: object) -> str:
    """A value as a table shows it."""
    if value is None:
        return "–"
    if isinstance(value, Real) and not isinstance(value, Integral):
        number = float(value)
        if math.isnan(number):
            return "–"
        return f"{number:.0f}" if 1e4 <= abs(number) < 1e12 else f"{number:.4g}"
    return str(value)


def figure_png(figure: Figure) -> bytes:
    """Render a figure. Dollar signs in its labels stay text, since labels often hold users' names."""
    for text in figure.findobj(Text):
        if not text.get_text().startswith(r"$\mathdefault"):  # Matplotlib's own logarithmic ticks.
            text.set_parse_math("$" not in text.get_text())
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        figure.savefig(buffer, format="png", dpi=_FIGURE_DPI)
    return buffer.getvalue()


def _data_uri(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"
