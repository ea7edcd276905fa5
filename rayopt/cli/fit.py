"""The commands that fit: one for each kind of model in the table of losses."""

from dataclasses import replace
from typing import Any

from rayopt.cli import launch
from rayopt.cli import options as o
from rayopt.cli.output import finish_run, run_progress
from rayopt.fitting.options import GROUPS
from rayopt.losses import Loss
from rayopt.options import options_of


def fit_command(loss: type[Loss]) -> o.Command:
    def command(
        given: dict[str, Any],
        data: o.Data,
        out: o.Out = None,
        overwrite: o.Overwrite = False,
        json: o.Json = False,
    ) -> None:
        with run_progress(out) as progress:
            from rayopt.fitting.run import describe, run_fit
            from rayopt.storage.folder import RunFolder

            launch.spare_pandas()
            began = launch.began()
            folder = None if out is None else RunFolder(out, overwrite=overwrite)
            fit = describe(data, loss.kind, given)
            fit = replace(fit, cluster=replace(fit.cluster, progress=progress))
            result = run_fit(fit, folder, began)
        finish_run(result, json, out)

    command.__name__ = loss.kind
    command.__doc__ = loss.__doc__
    options = [each for group in GROUPS for each in options_of(group) if each.applies(loss)]
    return o.with_flags(options)(command)
