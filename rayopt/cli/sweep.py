"""What `rayopt bench` prints."""

from rayopt.cli.output import print_table, say
from rayopt.report.sweep_page import verdict
from rayopt.report.tables import brief_table, tuned_settings, tuning_effort
from rayopt.results.summary.text import paragraph
from rayopt.results.sweeps import Sweep


def _say_wrapped(text: str, style: str = "") -> None:
    for line in paragraph(text):
        say(line.text, style)


def print_sweep(sweep: Sweep) -> None:
    """Print a sweep's verdict, its main costs, and the settings that tuning chose."""
    _say_wrapped(sweep.title, "bold")
    _say_wrapped(verdict(sweep))
    say()
    print_table(brief_table(sweep))
    if chosen := tuned_settings(sweep):
        say()
        _say_wrapped(f"{tuning_effort(sweep)} These settings repeat the rows:", "bold")
        for name, settings in chosen:
            # A line may break between two settings, but not within one.
            _say_wrapped(f"{name}: {settings.replace(' = ', '=')}")
