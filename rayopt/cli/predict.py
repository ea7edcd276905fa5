"""`rayopt predict`."""

import sys
from pathlib import Path
from typing import IO, TYPE_CHECKING, Annotated

import typer

from rayopt.cli import options as o
from rayopt.cli.output import complain, live_line, print_json
from rayopt.data.options import ReadOptions
from rayopt.errors import InputError
from rayopt.runtime.declarations import filled, options_of
from rayopt.runtime.options import ClusterOptions

if TYPE_CHECKING:
    from rayopt.linear.prediction import Predictor

_HEADER = b"row,prediction"
Out = Annotated[
    Path | None, o.flag("Output", "--out", "Write the CSV here, not to stdout.", "FILE")
]
Keep = Annotated[
    list[str] | None,
    o.flag("Output", "--keep", "Carry these columns through, such as an id.", "A,B"),
]


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"' if set(name) & set(',"\r\n') else name


def _write_csv(predictor: "Predictor", file: IO[bytes]) -> None:
    import numpy as np
    import pyarrow as pa
    from pyarrow import csv

    from rayopt.results.files import spreadsheet_safe

    model, classes, done = predictor.model, predictor.model.classes, 0
    for number, part in enumerate(predictor):
        if number == 0:  # not sooner, so that a refused file leaves nothing on stdout
            more = ["score"] if classes is not None else []
            more += [_quoted(spreadsheet_safe(name)) for name in predictor.keep]
            if model.gives_class_probabilities:
                more += [_quoted(f"probability={label}") for label in model.labels]
            file.write(_HEADER + "".join(f",{name}" for name in more).encode() + b"\n")
        rows, gaps = np.arange(done + 1, done + len(part.values) + 1), np.isnan(part.values)
        columns = [pa.array(rows)]
        if classes is None:
            columns.append(pa.array(part.values, mask=gaps))
        else:
            labels = pa.array(list(map(spreadsheet_safe, model.labels)))
            if all(type(c) in (int, float) and abs(float(c)) < 2**63 for c in classes):
                labels = pa.array(classes)
            columns.append(labels.take(pa.array(np.nan_to_num(part.values).astype(int), mask=gaps)))
            columns.append(pa.array(part.scores.max(axis=1), mask=gaps))
        for kept in part.kept:
            cells = [cell and spreadsheet_safe(cell) for cell in kept]
            columns.append(pa.array(cells, pa.string()))
        if model.gives_class_probabilities:
            columns += [pa.array(p, mask=gaps) for p in model.probabilities(part.scores).T]
        table = pa.table(columns, [str(k) for k in range(len(columns))])
        csv.write_csv(table, file, csv.WriteOptions(include_header=False))
        done += len(rows)


def _as_json(predictor: "Predictor") -> dict[str, object]:
    import numpy as np

    from rayopt.linear.prediction import labelled

    parts, model = list(predictor), predictor.model
    content: dict[str, object] = {}
    if predictor.keep:
        content["kept"] = {
            name: [cell for part in parts for cell in part.kept[k]]
            for k, name in enumerate(predictor.keep)
        }
    values = [value for part in parts for value in labelled(model.classes, part.values).tolist()]
    content["predictions"] = values
    if model.gives_class_probabilities:
        by_class = model.probabilities(np.vstack([part.scores for part in parts])).T.tolist()
        content["probabilities"] = dict(zip(model.labels, by_class, strict=True))
    return content


def _require_replaceable(out: Path) -> None:
    if out.is_dir() or not out.absolute().parent.is_dir():
        raise InputError(f"{out} must be a file in a folder that exists, such as predictions.csv.")
    if out.exists():
        with out.open("rb") as file:
            if file.read(len(_HEADER)) not in (_HEADER, b""):
                raise InputError(
                    f"{out} exists and is not a file of predictions. Choose another name, "
                    "or pass --overwrite."
                )


@o.with_flags([*o.chosen(ClusterOptions, "cluster", "actors"), *options_of(ReadOptions)])
def predict(
    given: o.Given,
    folder: o.Folder,
    data: Annotated[
        list[str], typer.Argument(metavar="DATA...", help="Files, folders, globs or URLs.")
    ],
    keep: Keep = None,
    out: Out = None,
    overwrite: o.Overwrite = False,
    json: o.Json = False,
) -> None:
    """Predict with a saved model: a CSV row for each input row, and scores if it has a target."""
    from rayopt.linear.model import load_model, predictor_for, status_warnings
    from rayopt.results.files import replacing
    from rayopt.results.summary import counted, scores
    from rayopt.results.summary.probabilities import log_loss

    model = load_model(folder)
    options, where = filled(ReadOptions, given), filled(ClusterOptions, given)
    names = [name.strip() for word in keep or () for name in word.split(",") if name.strip()]
    all_scores = model.stored.gives_class_probabilities
    predictor = predictor_for(model.stored, data, options, where, names, all_scores)
    extra: dict[str, object] = {}
    if out is None and not json:
        _write_csv(predictor, sys.stdout.buffer)
        sys.stdout.buffer.flush()
    else:
        with live_line() as show:
            show("Predicting")
            if out is None:
                extra = _as_json(predictor)
            else:
                if not overwrite:
                    _require_replaceable(out)
                with replacing(out) as file:
                    _write_csv(predictor, file)
    outcome = predictor.outcome
    warnings = status_warnings(model) + outcome.warnings
    for text in warnings:
        complain("Warning", text)
    if json:
        print_json({"rows": outcome.rows} | outcome.scores | {"warnings": warnings} | extra)
    else:
        text = counted(outcome.rows, "row")
        if outcome.scores:
            figures = ", ".join(filter(None, [scores(outcome.scores), log_loss(outcome.scores)]))
            text += f"; {figures} on the {outcome.scores['rows_scored']:,} with a target"
        complain("Predicted", f"{text}.")
