"""Writing a report: figures in one style, and one HTML page that needs no other file or script."""

import warnings
from base64 import b64encode
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
from jinja2 import Environment, FileSystemLoader, StrictUndefined
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager
from matplotlib.rcsetup import cycler
from matplotlib.ticker import EngFormatter, MaxNLocator
from rich.cells import cell_len, set_cell_size

from rayopt import __version__
from rayopt.results.files import replacing, write_text
from rayopt.results.folder import make_folder
from rayopt.results.summary import Fact, TextTable

# Okabe and Ito's colours, which the colour-blind can tell apart.
COLOURS: list[str] = [
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
    "#000000",
    "#888888",
]
# One for each colour, so that curves can be told apart in a grey print too.
DASHES: list[Any] = [
    "-",
    (0, (5, 2)),
    (0, (1, 1.2)),
    (0, (6, 1.5, 1, 1.5)),
    (0, (2.5, 1.2)),
    (0, (5, 1.2, 1, 1.2, 1, 1.2)),
    (0, (11, 2)),
    (0, (1, 3)),
]
MARKERS = "os^DPX*<"
SIZE = (6.0, 3.9)  # of a panel, in inches
GUIDE: dict[str, Any] = {"color": "black", "linewidth": 0.8, "linestyle": "--"}  # a reference line
# Matplotlib's font lacks Chinese, Japanese and Korean. Those of these that are installed fill in.
_FALLBACK_FONTS = [
    "Noto Sans CJK JP",
    "WenQuanYi Micro Hei",
    "Hiragino Sans",
    "Arial Unicode MS",
    "Microsoft YaHei",
    "Malgun Gothic",
]
_STYLE: dict[Any, object] = {
    "axes.prop_cycle": cycler(color=COLOURS, linestyle=DASHES),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "grid.color": "#e8e8e8",
    "legend.frameon": False,
    "legend.fontsize": 8,
    "legend.handlelength": 3.4,  # long enough to show each pattern of dashes whole
    "font.size": 9,
    "pdf.fonttype": 42,  # TrueType: publishers refuse the default, Type 3
    "svg.hashsalt": "rayopt",
}
# How each kind of file is saved. None holds a date, so the same run gives the same bytes.
_FORMATS: dict[str, dict[str, Any]] = {
    "png": {"dpi": 130},
    "svg": {"dpi": 130, "metadata": {"Date": None}},
    "pdf": {"dpi": 300, "metadata": {"CreationDate": None}},
}
_TICK_ROOM = 0.75  # inches for each label of an axis of counts, which fits "1.25 MB"


class Panel(NamedTuple):
    name: str  # of its files
    title: str
    draw: Callable[[Axes], None]
    size: tuple[float, float] = SIZE


def literal(text: object, most: int = 44) -> str:
    """Shorten and escape text, so matplotlib neither typesets it nor hides it from a legend."""
    shown = "".join(c if c.isprintable() else " " for c in str(text))
    shown = shown if cell_len(shown) <= most else set_cell_size(shown, most - 1).rstrip() + "…"
    return ("\u200b" if shown.startswith("_") else "") + shown.replace("$", r"\$")


@contextmanager
def styled() -> Iterator[None]:
    installed = {font.name for font in fontManager.ttflist}
    fonts = [*matplotlib.rcParams["font.family"], *filter(installed.__contains__, _FALLBACK_FONTS)]
    with matplotlib.rc_context(_STYLE | {"font.family": fonts}), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a missing glyph, or a diverged run's empty axis
        yield


def label_counts(axes: Axes, unit: str = "", width: float = SIZE[0]) -> None:
    """Label a linear x axis as 20 k or 1.5 MB, with no more ticks than fit `width` inches."""
    axes.xaxis.set_major_locator(MaxNLocator(int(width / _TICK_ROOM), steps=[1, 2, 5, 10]))
    if axes.get_xlim()[1] > 1:  # or a flow time of 0.2 would read "200 m"
        axes.xaxis.set_major_formatter(EngFormatter(unit))


def paint(panel: Panel, axes: Axes) -> None:
    axes.set_title(panel.title)
    panel.draw(axes)


def save_panels(panels: list[Panel], folder: Path) -> list[bytes]:
    """Write each panel as PNG, SVG and PDF. Returns the SVG content."""
    make_folder(folder / "figures")
    saved = []
    with styled():
        for panel in panels:
            figure = Figure(panel.size, layout="constrained")
            paint(panel, figure.subplots())
            for kind, settings in _FORMATS.items():
                content = BytesIO()
                figure.savefig(content, format=kind, **settings)
                figure.set_layout_engine(None)  # the layout is slow, and is already done
                with replacing(folder / "figures" / f"{panel.name}.{kind}") as file:
                    file.write(content.getvalue())
                if kind == "svg":
                    saved.append(content.getvalue())
    return saved


def _remove_figures(folder: Path, names: list[str]) -> None:
    """Delete an earlier run's figures. A name may be a glob pattern."""
    for name in names:
        for kind in _FORMATS:
            for path in (folder / "figures").glob(f"{name}.{kind}"):
                path.unlink()


class Section(NamedTuple):
    """A part of a page. What it holds is shown in this order, and an empty one is left out."""

    heading: str
    facts: Sequence[Fact] = ()
    tables: Sequence[TextTable] = ()
    footnotes: Sequence[Fact] = ()
    panels: Sequence[Panel] = ()


def write_page(
    folder: Path,
    sections: list[Section],
    stale: list[str],
    lead: Sequence[Fact] = (),
    **content: object,
) -> Path:
    """Write report.html and its figures, after deleting any figures with the `stale` names.

    `lead` stands between the title and the verdict.
    """
    _remove_figures(folder, stale)
    panels = [panel for section in sections for panel in section.panels]
    images = {
        panel.name: b64encode(svg).decode()
        for panel, svg in zip(panels, save_panels(panels, folder), strict=True)
    }
    templates = Environment(
        loader=FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
    )
    page = templates.get_template("page.html").render(
        lead=lead,
        sections=sections,
        images=images,
        usual_width=SIZE[0],
        version=__version__,
        **content,
    )
    write_text(folder / "report.html", page)
    return folder / "report.html"
