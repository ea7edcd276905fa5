"""One HTML page that needs no other file, and runs no script."""

from base64 import b64encode
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from rayopt import __version__
from rayopt.report.drawing import SIZE, Panel, remove_figures, save_panels
from rayopt.storage.files import write_text


def write_page(folder: Path, panels: list[Panel], possible: list[str], **content: Any) -> Path:
    remove_figures(folder, possible)
    figures = [
        (panel.title, b64encode(svg).decode(), panel.size[0] > SIZE[0])
        for panel, svg in zip(panels, save_panels(panels, folder), strict=True)
    ]
    templates = Environment(
        loader=FileSystemLoader(Path(__file__).parent), autoescape=True, undefined=StrictUndefined
    )
    page = templates.get_template("page.html").render(
        figures=figures, version=__version__, **{"overview": None} | content
    )
    write_text(folder / "report.html", page)
    return folder / "report.html"
