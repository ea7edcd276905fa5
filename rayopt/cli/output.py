"""Text for the terminal. Results go to stdout; progress and warnings go to stderr."""

import json
import re
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import typer
from rich.console import Console
from rich.live import Live
from rich.spinner import Spinner
from rich.text import Text

from rayopt.cli.progress import ProgressText

if TYPE_CHECKING:
    from rayopt.results.result import Result
    from rayopt.results.summary import Fact, TextTable
    from rayopt.results.summary.text import StyledLine
    from rayopt.runtime.hooks import Progress

NOT_CONVERGED = 3
_LOG_INTERVAL = 30.0  # seconds between lines of progress, where stderr is no terminal


def safe(text: str, style: str = "") -> Text:
    """A user's text, with no markup and no control characters for the terminal to obey."""
    return Text(re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", text), style)


def console(stderr: bool = False) -> Console:
    terminal = (sys.stderr if stderr else sys.stdout).isatty()
    return Console(stderr=stderr, highlight=False, width=None if terminal else 1000)


def complain(kind: str, text: str) -> None:
    style = {"Error": "bold red", "Warning": "bold yellow"}.get(kind, "bold")
    console(stderr=True).print(Text(f"{kind}: ", style) + safe(text), soft_wrap=True)


def say(text: str = "", style: str = "") -> None:
    console().print(safe(text, style), soft_wrap=True)


def print_json(content: Mapping[str, object]) -> None:
    from rayopt.results.files import plain

    print(json.dumps(plain(content)))


def _print_lines(lines: Sequence["StyledLine"], good: bool = True) -> None:
    styles = {"heading": "bold", "caption": "dim", "verdict": "green" if good else "red"}
    out = console()
    for line in lines:
        text = Text.assemble((line.label, "dim"), (line.text, styles.get(line.role, "")))
        out.print(text, soft_wrap=True)


def print_facts(facts: Sequence["Fact"]) -> None:
    from rayopt.results.summary.text import fact_lines

    _print_lines(fact_lines(facts))


def print_table(table: "TextTable") -> None:
    from rayopt.results.summary.text import table_lines

    _print_lines(table_lines(table))


@contextmanager
def live_line(on_interrupt: str = "") -> Iterator[Callable[[str], None]]:
    """A line that shows what is going on, if someone is watching. Ctrl-C ends the command."""
    try:
        if not sys.stderr.isatty():
            yield lambda text: None
            return
        spinner = Spinner("dots", "Starting")
        with Live(spinner, console=console(stderr=True), transient=True, redirect_stdout=False):
            yield lambda text: spinner.update(text=safe(text))
    except KeyboardInterrupt:
        complain("Interrupted", on_interrupt or "nothing was saved.")
        raise typer.Exit(1) from None


@contextmanager
def run_progress(out: Path | None) -> Iterator[Callable[["Progress"], None]]:
    """A function that shows a run's progress: on the live line, or now and then in a log."""
    began = logged = time.perf_counter()
    words, watched = ProgressText(), sys.stderr.isatty()
    with live_line(f"continue with `rayopt resume {out}`." if out else "") as show:

        def update(progress: "Progress") -> None:
            nonlocal logged
            now = time.perf_counter()
            text = f"{words.of(progress, now)}   {now - began:.0f} s"
            show(text)
            if not watched and now > logged + _LOG_INTERVAL:
                logged = now
                complain("Progress", text)

        yield update


def _print_summary(result: "Result", out: Path | None) -> None:
    from rayopt.results.summary import Summary, TextTable

    summary = Summary(result)
    if not summary.succeeded:  # the reason goes to stderr
        summary.verdict = f"Not converged ({result.status})."
    if result.status == "diverged" and not result.summary.get("standard_errors"):
        summary.table = TextTable("", [], [])  # none of its numbers is an answer
    if out:
        summary.run.append(("Report", str(out / "report.html")))
    _print_lines(summary.lines(), summary.succeeded)


def finish_run(result: "Result", as_json: bool, out: Path | None) -> None:
    """Print a run's notes and its result, and exit with status 3 if it did not succeed."""
    from rayopt.results.summary import succeeded

    for text in result.notes:
        complain("Note", text)
    for text in result.warnings:
        complain("Warning", text)
    if as_json:
        print_json(result.as_dict())
    else:
        _print_summary(result, out)
    if not succeeded(result):
        again = {"interrupted": "", "max_rounds": " --max-rounds MORE"}
        message = result.message
        if out and result.status in again:
            message += f" Continue with `rayopt resume {out}{again[result.status]}`."
        complain("Not converged", message)
        raise typer.Exit(NOT_CONVERGED)
