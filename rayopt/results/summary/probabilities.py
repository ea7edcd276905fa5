"""What a summary says of a classifier's probabilities."""

from rayopt.results.files import Json
from rayopt.results.summary.text import Fact, number


def judged_rows(summary: Json) -> dict[str, Json]:
    """Return the figures of the probabilities, by the rows on which they were judged."""
    figures = {
        "training": summary.get("metrics", {}),
        "held-out": summary.get("held_out", {}),
        "test": summary.get("test", {}).get("metrics", {}),
    }
    return {rows: found for rows, found in figures.items() if "log_loss" in found}


def log_loss(scores: Json) -> str:
    """Put the log loss of some predictions in words, if they have one."""
    metrics = scores.get("metrics", {})
    return f"log loss {number(metrics['log_loss'], 4)}" if "log_loss" in metrics else ""


def probability_facts(summary: Json) -> list[Fact]:
    """Give the log loss beside that of the classes' shares, and Brier's score."""
    judged = judged_rows(summary)
    if not judged:
        return []
    losses = (
        f"{rows} {number(found['log_loss'], 4)} (class shares "
        f"{number(found['baseline_log_loss'], 4)})"
        for rows, found in judged.items()
    )
    briers = (f"{rows} {number(found['brier'], 4)}" for rows, found in judged.items())
    return [("Log loss", ", ".join(losses)), ("Brier", ", ".join(briers))]
