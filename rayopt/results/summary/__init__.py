"""A run's summary as facts and tables, for the terminal, a notebook and the page alike."""

from rayopt.results.result import Result
from rayopt.results.summary import notebook, text
from rayopt.results.summary.facts import (
    coefficient_facts,
    fit_facts,
    problem_facts,
    run_facts,
    scores,
    succeeded,
    title,
    value_facts,
)
from rayopt.results.summary.probabilities import probability_facts
from rayopt.results.summary.tables import answer, confusion_tables, ranked
from rayopt.results.summary.text import MOST_CLASSES, Fact, TextTable, counted

__all__ = ["Fact", "Summary", "TextTable", "counted", "ranked", "scores", "succeeded"]


class Summary:
    """A run's summary, as text of 80 columns for a terminal and as HTML for a notebook."""

    def __init__(self, result: Result) -> None:
        summary, model = result.summary, result.model
        self.title = title(result)
        self.verdict = result.message
        self.succeeded = succeeded(result)
        self.table = answer(result)
        self.confusion = confusion_tables(summary, MOST_CLASSES)
        self.problem: list[Fact] = []
        self.about_table: list[Fact] = []
        if model is None:
            self.fit = value_facts(result)
            self.run = run_facts(result)
        else:
            self.problem = problem_facts(summary, model)
            self.about_table = coefficient_facts(summary, model)
            self.fit = fit_facts(summary) + probability_facts(summary)
            self.run = value_facts(result) + run_facts(result)

    @property
    def facts(self) -> list[Fact]:
        return [*self.problem, *self.about_table, *self.fit, *self.run]

    def _parts(self) -> list[TextTable | list[Fact]]:
        return [self.problem, self.table, self.about_table + self.fit, *self.confusion, self.run]

    def lines(self) -> list[text.StyledLine]:
        """Lay the summary out for a terminal."""
        margin = max(len(label) for label, _ in self.facts)
        lines = text.paragraph(self.title, "heading") + text.paragraph(self.verdict, "verdict")
        for part in self._parts():
            if isinstance(part, TextTable):
                block = text.table_lines(part)
            else:
                block = text.fact_lines(part, margin)
            if block:
                lines += [text.StyledLine(), *block]
        return lines

    def __repr__(self) -> str:
        return "\n".join(map(str, self.lines()))

    def _repr_html_(self) -> str:
        body = (
            notebook.table_html(part) if isinstance(part, TextTable) else notebook.facts_html(part)
            for part in self._parts()
        )
        return notebook.summary_html(self.title, self.verdict, self.succeeded, body)
