"""Fit real tables, and check every verdict and every quoted accuracy against a reference."""

import argparse
import sys
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import islice
from typing import NoReturn

import pandas as pd

from surveys import auto, formulas, glms, whitened
from surveys.auto_tables import SOURCES
from surveys.peers import agreement, compared
from surveys.reporting import Mapper, Report
from surveys.tables import Problem, problems
from surveys.verdicts import Run, survey

# A claim is a bound, but for the rounding of the objective that an SVM's gap is taken from.
_OVERSTATED = 1.01
_TABLES = 200  # enough to meet badly scaled and nearly dependent columns


def outcomes(runs: list[Run]) -> str:
    lines = [
        "| model | method | tol | converged | median rounds | outside tol | worst true ÷ claimed |",
        "|---|---|---|---|---|---|---|",
    ]
    for key in dict.fromkeys((run.kind, run.method, run.asked) for run in runs):
        own = [run for run in runs if (run.kind, run.method, run.asked) == key]
        rounds = pd.Series([run.rounds for run in own if run.status == "converged"])
        cells = (
            *key,
            f"{len(rounds)} of {len(own)}",
            f"{rounds.median():.0f}",
            sum(run.false_verdict for run in own),
            f"{max(run.overstatement for run in own):.2g}",
        )
        lines.append(f"| {' | '.join(map(str, cells))} |")
    return "\n".join(lines)


def against_peers(drawn: Iterable[Problem], processes: int | None) -> NoReturn:
    with ProcessPoolExecutor(processes) as pool:
        comparisons = [each for own in pool.map(compared, drawn) for each in own]
    print(agreement(comparisons))
    wrong = [each for each in comparisons if not each.agrees]
    for each in wrong:
        print(each, file=sys.stderr)
    sys.exit(bool(wrong))


def in_processes(run: Callable[[Mapper], Report], processes: int | None) -> NoReturn:
    """Run a survey on a pool of processes, show its report, and exit."""
    with ProcessPoolExecutor(processes) as pool:
        report = run(pool.map)
    report.show_and_exit()


def main() -> None:
    parser = argparse.ArgumentParser("scripts/survey", description=__doc__)
    parser.add_argument(
        "--tables",
        type=int,
        help=f"default: {_TABLES}; {len(SOURCES)} with --auto, and {glms.TABLES} with --glms",
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--kinds", nargs="+", choices=["lstsq", "svm"], default=["lstsq", "svm"])
    parser.add_argument("--processes", type=int, help="default: one for each CPU")
    parser.add_argument("--csv", metavar="FILE", help="also write a row for each run")
    instead = parser.add_argument_group("other surveys").add_mutually_exclusive_group()
    instead.add_argument(
        "--peers", action="store_true", help="compare estimates with other libraries'"
    )
    instead.add_argument(
        "--formulas",
        type=int,
        nargs="?",
        const=formulas.FORMULAS,
        metavar="N",
        help="compare N random formulas with patsy's (default: %(const)s)",
    )
    instead.add_argument(
        "--auto", action="store_true", help="compare penalties of auto with scikit-learn's choice"
    )
    instead.add_argument(
        "--glms", action="store_true", help="check GLMs' verdicts and errors on whole tables"
    )
    instead.add_argument(
        "--whitened", action="store_true", help="fit least squares by each flow, whitened"
    )
    arguments = parser.parse_args()
    if arguments.formulas is not None:
        in_processes(
            partial(formulas.survey, arguments.seed, arguments.formulas), arguments.processes
        )
    if arguments.auto:
        sources = SOURCES[: arguments.tables]
        in_processes(partial(auto.survey, arguments.seed, sources), arguments.processes)
    if arguments.glms:
        count = arguments.tables or glms.TABLES
        in_processes(partial(glms.survey, arguments.seed, count), arguments.processes)
    drawn = islice(problems(arguments.seed), arguments.tables or _TABLES)
    if arguments.peers:
        against_peers(drawn, arguments.processes)
    of_table = whitened.survey if arguments.whitened else partial(survey, kinds=arguments.kinds)
    with ProcessPoolExecutor(arguments.processes) as pool:
        runs = [run for own in pool.map(of_table, drawn) for run in own]
    if arguments.csv:
        pd.DataFrame(runs).to_csv(arguments.csv, index=False)
    print(outcomes(runs))
    wrong = [run for run in runs if run.false_verdict or run.overstatement > _OVERSTATED]
    failures = [*wrong, *(whitened.shortfalls(runs) if arguments.whitened else ())]
    for failure in failures:
        print(failure, file=sys.stderr)
    sys.exit(bool(failures))


if __name__ == "__main__":
    main()
