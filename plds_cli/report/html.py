"""Self-contained pages. Templates escape all text, and every picture is embedded."""

import base64
import io
from functools import cache
from typing import Any

import jinja2
from matplotlib.figure import Figure
from PIL import Image

from plds_cli import __version__
from plds_cli.model.core.records import Array
from plds_cli.report.charts import save
from plds_cli.report.palette import colour


def embedded(picture: Figure | Array) -> str:
    """The data address of a figure, or of an RGB array."""
    buffer = io.BytesIO()
    if isinstance(picture, Figure):
        save(picture, buffer)
    else:
        Image.fromarray(picture).save(buffer, "jpeg", quality=88, subsampling=0)
    kind = "png" if isinstance(picture, Figure) else "jpeg"
    return f"data:image/{kind};base64,{base64.b64encode(buffer.getvalue()).decode()}"


def _number(value: Any) -> str:
    if value is None or value != value:
        return "–"
    if isinstance(value, float):
        return "∞" if value == float("inf") else f"{value:.0f}" if abs(value) >= 1000 else f"{value:.3g}"
    return str(value)


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"embedded": embedded, "number": _number, "percent": "{:.1%}".format}
    environment.globals |= {"colour": colour, "version": __version__}
    return environment


def render(template: str, **content: Any) -> bytes:
    return _environment().get_template(template).render(**content).encode("utf-8", "replace")
