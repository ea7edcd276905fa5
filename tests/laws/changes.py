"""The changes to a table that cannot change a model's predictions."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

# Each list is in sorted order, and would lose some of its levels in a float.
_AWKWARD_NAMES = {
    "occupation": ["3.1", "3.10", "3.100", "3.2", "3.20", "3.3"],
    "gender": [2**60 + 1, 2**60 + 2],
    "band": [f"00{k}" if k % 2 else f"0{k + 1}" for k in range(1, 20)],
    "office": list(pd.Timestamp("2024-01-01") + pd.to_timedelta(range(7), "ms")),
}


@dataclass
class Changed:
    rows: pd.DataFrame  # the original's, in their order, as this table spells them
    data: object = None  # what is fitted, if not `rows`
    options: dict = field(default_factory=dict)
    more_features: tuple = ()
    same_errors: bool = True
    patches: dict = field(default_factory=dict)  # constants, so that a small table counts as long


@dataclass(frozen=True)
class Law:
    name: str
    change: Callable
    holds_for: Callable


LAWS = []


def law(holds_for=lambda model: True):
    def register(change):
        LAWS.append(Law(change.__name__, change, holds_for))
        return change

    return register


def _has_intercept(model):
    return model.options.get("intercept", True)


@law(lambda model: not model.tuned)  # a row's fold follows its position
def row_order(table, model, folder):
    return Changed(table, table.sort_values(["y", "occupation"]))


@law()
def agents(table, model, folder):
    return Changed(table, options={"agents": 5 if "graph" in model.options else 1})


@law()
def an_agent_for_each_occupation(table, model, folder):
    return Changed(table, options={"agents": None, "partition_by": "occupation"})


@law()
def csv(table, model, folder):
    table.to_csv(folder / "table.csv", sep=";", decimal=",")
    return Changed(table, folder / "table.csv")


@law()
def parquet_parts(table, model, folder):
    typed = table.astype({"occupation": "category", "education": np.int8, "experience": np.float32})
    for k, first in enumerate(range(0, len(table), 50)):
        typed[first : first + 50].to_parquet(folder / f"part-{k}.parquet")
    return Changed(table, folder)


@law()
def narrow_pages(table, model, folder):
    """Columns are kept in their narrowest types, in pages of which most are on disk."""
    patches = {
        "rayopt.numerics.paged._PAGE_ENTRIES": 100,
        "rayopt.data.formats.columnar._MOST_ROWS": 40,
    }
    return Changed(table, options={"memory": "12kB"}, patches=patches)


@law(_has_intercept)
def constant_columns(table, model, folder):
    """One of them varies by its rounding alone."""
    rounded = (table.experience * 0.1 + 0.7) - table.experience * 0.1
    constants = {"seven": np.log(7), "zero": 0.0, "nearly": rounded, "word": "same"}
    return Changed(table.assign(**constants), more_features=tuple(constants))


@law(lambda model: not model.has_ridge and "bounds" not in model.options)
def copied_column(table, model, folder):
    return Changed(table.assign(copy=table.experience), more_features=("copy",))


@law(lambda model: not model.penalised)
def combined_column(table, model, folder):
    both = table.experience / 3 + 1000.1 * (table.gender == "male")
    return Changed(table.assign(both=both), more_features=("both",))


@law(_has_intercept)
def shifted_column(table, model, folder):
    return Changed(table.assign(experience=table.experience + 2e7))


@law(lambda model: model.unit_free)
def rescaled_columns(table, model, folder):
    changed = table.assign(experience=table.experience * 1e-7, gender=table.gender)
    if model.penalised:
        return Changed(changed)
    return Changed(changed.assign(gender=(table.gender == "male") * 3e8))


@law()
def renamed_levels(table, model, folder):
    """The reference level matters under a penalty, so there the order is kept."""
    renamed = {}
    for column, names in _AWKWARD_NAMES.items():
        levels = sorted(set(table[column]), reverse=not model.penalised)
        renamed[column] = table[column].map(dict(zip(levels, names, strict=False)))
    changed = table.assign(**renamed)
    changed.to_csv(folder / "table.csv", index=False)
    return Changed(changed, folder / "table.csv", {"categorical": ["occupation", "gender"]})


@law()
def rows_of_no_weight(table, model, folder):
    """They bring levels, clusters and a class of their own, and wild values."""
    ghosts = table[:30].assign(w=0, occupation="absent", band="absent", experience=1e12)
    ghosts["y"] = "absent" if model.loss.classifies else -1e9
    ghosts.index = 5 * ghosts.index - 0.5
    return Changed(table, pd.concat([table, ghosts]).sort_index().reset_index(drop=True))


@law(lambda model: not model.tuned)
def weights_as_repeats(table, model, folder):
    repeated = table.loc[table.index.repeat(table.w)].assign(w=1)
    # A row alone in its level is not counted, unless it is repeated. It changes no slope.
    return Changed(table, repeated, same_errors=False)
