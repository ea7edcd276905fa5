"""The commands: those that fit a model, and those that work on workloads and folders."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from rayopt import __version__
from rayopt.cli import launch
from rayopt.cli import options as o
from rayopt.cli.network import network
from rayopt.cli.output import (
    complain,
    finish_run,
    live_line,
    print_json,
    run_progress,
    say,
)
from rayopt.cli.predict import predict
from rayopt.errors import InputError, if_left_to_others
from rayopt.linear.options import GROUPS
from rayopt.losses import Loss, kinds
from rayopt.methods.options import SolverOptions
from rayopt.runtime.declarations import Option, options_of
from rayopt.runtime.options import ClusterOptions

_GLM = "Fit a generalised linear model: minimise the summed negative log-likelihood."

_RUN = [*o.chosen(SolverOptions, "tol", "max_rounds", "seed", "live"), *options_of(ClusterOptions)]
_RESUME = [
    *o.chosen(SolverOptions, "max_rounds"),
    *o.chosen(ClusterOptions, "cluster", "timeout", "wait", "direct_lines", "memory"),
]

app = typer.Typer(
    help="Distributed convex optimization on Ray. "
    "Exit status: 0 done, 2 bad input, 3 not converged.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _fit_commands() -> list[o.Command]:
    """A command for each kind of model in the table of losses."""
    families: dict[str, list[type[Loss]]] = {}
    for kind, loss in kinds().items():
        families.setdefault(loss.command or kind, []).append(loss)
    return [_fit_command(name, losses) for name, losses in families.items()]


def _kind(losses: list[type[Loss]], family: str | None) -> str:
    choices = [loss.kind for loss in losses]
    if len(choices) > 1 and family not in choices:
        why = if_left_to_others(family or "") or ""
        raise InputError(f"--family must be one of: {', '.join(choices)}. {why}".strip())
    return family or choices[0]


def _fit_command(name: str, losses: list[type[Loss]]) -> o.Command:
    def command(
        given: o.Given,
        data: o.Data,
        out: o.Out = None,
        overwrite: o.Overwrite = False,
        json: o.Json = False,
    ) -> None:
        with run_progress(out) as progress:
            from rayopt.linear.fit import describe, run_fit
            from rayopt.results.folder import RunFolder

            launch.imported()
            began = launch.began()
            folder = None if out is None else RunFolder(out, overwrite=overwrite)
            fit = describe(data, _kind(losses, given.get("family")), given)
            fit = replace(fit, cluster=replace(fit.cluster, progress=progress))
            result = run_fit(fit, folder, began)
        finish_run(result, json, out)

    command.__name__ = name
    command.__doc__ = _GLM if len(losses) > 1 else losses[0].__doc__
    options = [
        each for group in GROUPS for each in options_of(group) if any(map(each.applies, losses))
    ]
    if len(losses) > 1:
        choices = "|".join(loss.kind for loss in losses)
        help = "The target's distribution. Past two classes, logistic is multinomial."
        options.insert(0, Option(help, choices, "--family", name="family", type=str, panel="Model"))
    return o.with_flags(options)(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"rayopt {__version__}")
        raise typer.Exit


_VERSION = typer.Option(
    "--version", callback=_print_version, is_eager=True, help="Print the version."
)


@app.callback()
def _root(version: Annotated[bool, _VERSION] = False) -> None:
    pass


@o.with_flags(_RUN)
def run(
    given: o.Given,
    workload: Annotated[Path, typer.Argument(metavar="WORKLOAD.toml")],
    plugin: o.Plugin = None,
    out: o.Out = None,
    overwrite: o.Overwrite = False,
    json: o.Json = False,
) -> None:
    """Run a workload file. Options given here replace the file's."""
    with run_progress(out) as progress:
        from rayopt.experiments.run import run_file
        from rayopt.results.folder import RunFolder

        folder = None if out is None else RunFolder(out, overwrite=overwrite)
        result = run_file(workload, o.by_key(_RUN, given), folder, progress, plugin or ())
    finish_run(result, json, out)


@o.with_flags(_RESUME)
def resume(given: o.Given, folder: o.Folder, plugin: o.Plugin = None, json: o.Json = False) -> None:
    """Continue an interrupted run from its checkpoint."""
    with run_progress(folder) as progress:
        from rayopt.experiments.run import resume_folder

        result = resume_folder(folder, o.by_key(_RESUME, given), progress, plugin or ())
    finish_run(result, json, folder)


_SWEEP_OUT = "Where to keep the trials and the report (default: runs/NAME)."


@o.with_flags(o.chosen(ClusterOptions, "cluster", "actors"))
def bench(
    given: o.Given,
    sweep: Annotated[Path, typer.Argument(metavar="SWEEP.toml")],
    plugin: o.Plugin = None,
    out: Annotated[Path | None, o.flag("Output", "--out", _SWEEP_OUT, "DIR")] = None,
    overwrite: o.Overwrite = False,
    json: o.Json = False,
) -> None:
    """Run a sweep: a grid of settings times seeds. Run it again to continue an interrupted one."""
    out = out or Path("runs") / sweep.stem
    on_interrupt = f"the trials that ended are in {out}; run the same command to continue."
    with live_line(on_interrupt) as show:
        from rayopt.cli.sweep import print_sweep
        from rayopt.experiments.sweep import bench as run_sweep
        from rayopt.report.sweep_page import faults

        show("Running the first trials")
        result = run_sweep(
            sweep,
            out=out,
            overwrite=overwrite,
            plugins=plugin or (),
            **given,
            progress=lambda done, total: show(f"Trial {done:,} of {total:,}"),
        )
    for text in result.notes:
        complain("Note", text)
    for text in faults(result):
        complain("Warning", text)
    if json:
        tables = {
            "trials": result.table.to_dict("records"),
            "summary": result.summary.to_dict("records"),
        }
        print_json({"accuracy": result.accuracy, "environment": result.environment} | tables)
        return
    print_sweep(result)
    say(f"\nReport: {out / 'report.html'}")


def report(folder: o.Folder) -> None:
    """Write the HTML page and the figures of a run or a sweep again."""
    from rayopt.report.sweep_page import write_sweep_report
    from rayopt.results.folder import load
    from rayopt.results.sweeps import SWEEP, load_sweep

    if (folder / SWEEP).exists():
        say(str(write_sweep_report(load_sweep(folder), folder)))
    else:
        say(str(load(folder).report(folder)))


for command in (*_fit_commands(), predict, run, bench, resume, report, network):
    app.command()(command)
