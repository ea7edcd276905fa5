"""Which columns are used, from the files' headers and the user's choices."""

import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

from rayopt.data.columns.batch import INDEX, Header
from rayopt.data.formula import Formula, columns_in, parse
from rayopt.data.options import ColumnOptions
from rayopt.errors import InputError, listing, suggestion

_INDEX = re.compile(
    rf"{re.escape(INDEX)}|Unnamed: ?0(\.\d+)?|__index_level_\d+__|row\.?names", re.IGNORECASE
)
_BLANK = re.compile(r"\(column \d+\)")


@dataclass
class Selection:
    """Names as the first file spells them."""

    target: str
    features: list[str]
    weight: str | None
    categorical: set[str]
    chosen: bool  # the user has listed the features, so none is left out for its looks
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    declared: frozenset[str] = frozenset()  # categories, by the word of some file
    offset: str | None = None
    clusters: list[str] = field(default_factory=list)
    absorbed: list[str] = field(default_factory=list)
    formula: Formula | None = None

    @property
    def valued(self) -> list[str]:
        """The columns whose values count, rather than only which of them are equal."""
        others = [self.target, *filter(None, [self.weight, self.offset])]
        return list(dict.fromkeys([*self.features, *others]))

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*self.valued, *self.clusters, *self.absorbed]))


def flag(option: str, name: str) -> str:
    """An option and its value, safe to paste into a shell."""
    return f"{option} {shlex.quote(name)}"


def lookup(header: Header, name: str, option: str) -> str:
    if (found := header.find(name)) is not None:
        return found
    count = len(header.names) - len(header.partitions)
    place = {"first": "1", "last": str(count), "-1": str(count)}.get(
        name.strip().lower(), name.strip()
    )
    if header.unnamed and place.isdigit() and 1 <= int(place) <= count:
        return header.names[int(place) - 1]
    if header.unnamed:
        raise InputError(
            f'{header.file} has no header, so it has no column "{name}". Its columns are c1 to '
            f'c{count}; give one of those, a position or "last" to {option}. If the first row '
            "does hold the names, pass --header."
        )
    raise InputError(
        f'{header.file} has no column "{name}" ({option}). {suggestion(name, header.names)}'
    )


def _each(headers: Sequence[Header], names: Sequence[str], option: str) -> list[str]:
    """Names may come several to a word, with commas, unless a column is called just that."""
    found: list[str] = []
    for word in names:
        pieces = (
            [word] if any(h.find(word) for h in headers) else filter(str.strip, word.split(","))
        )
        for name in pieces:
            header = next((h for h in headers if h.find(name)), headers[0])
            found += header.vectors.get(name.strip()) or [lookup(header, name, option)]
    return list(dict.fromkeys(found))


def select(headers: Sequence[Header], roles: ColumnOptions) -> Selection | None:
    """None for libsvm files, which have no names to choose by."""
    headers = [header for header in headers if not header.empty]
    if not headers:
        raise InputError("The data is empty: none of its files has a row.")
    first = headers[0]
    if odd := [header for header in headers if header.libsvm != first.libsvm]:
        raise InputError(
            f"Of {first.file} and {odd[0].file}, only one is a libsvm file. Use one format."
        )
    if first.libsvm:
        if keys := set(first.partitions) - first.optional:
            raise InputError(
                f"{first.file} is a libsvm file, which has no place for the folders' column "
                f"{listing(sorted(keys))}. Save it as Parquet, or put the files in one folder."
            )
        if roles.mentioned or roles.partition_by:
            raise InputError(
                f"{first.file} is a libsvm file: its target starts each line, and its columns have "
                "no names. Leave out --target and the other column options."
            )
        return None
    spelt = partial(lookup, first, option="--formula")
    formula = None if roles.formula is None else parse(roles.formula, spelt)
    wanted = roles.target if formula is None else formula.target
    if wanted is None:
        raise InputError(
            f"Name the column to predict with --target, or give a --formula. {first.file} has: "
            f"{listing(first.names, 20)}."
        )
    offset = None if roles.offset is None else lookup(first, roles.offset, "--offset")
    clusters = [lookup(first, name, "--errors") for name in roles.clusters]
    target = lookup(first, wanted, "--target")
    weight = None if roles.weight is None else lookup(first, roles.weight, "--weight")
    absorbed = _each(headers, roles.absorb, "--absorb") + (formula.absorbed if formula else [])
    absorbed = list(dict.fromkeys(absorbed))
    dropped = Header("", tuple(_each(headers, roles.drop, "--drop")))
    listed = None if roles.features is None else _each(headers, roles.features, "--features")
    for name, role in ((target, "--target"), (weight, "--weight")):
        if name and (
            name in (*(listed or []), *dropped.names, *absorbed)
            or (role, name) == ("--weight", target)
        ):
            raise InputError(f'"{name}" is the {role} column, so it cannot also have another part.')
        if name in first.repeated:
            raise InputError(
                f'{first.file} has several columns called "{name}". Rename all but one.'
            )
    others = [name for name in first.names if name not in (target, weight, offset, *first.optional)]
    seen = set(first.names)
    for header in headers[1:] if listed is None else ():
        if header.names != first.names:
            extra = [
                n for n in header.names if not (first.find(n) or _BLANK.fullmatch(n) or n in seen)
            ]
            others += [name for name in extra if name not in header.optional]
            seen.update(extra)
    categorical = set(_each(headers, roles.categorical, "--categorical"))
    notes = []
    others = [name for name in others if name not in absorbed]
    only_clusters = [name for name in clusters if name in others and name not in categorical]
    others = [name for name in others if name not in only_clusters]
    if only_clusters and listed is None and formula is None and not dropped.find(only_clusters[0]):
        notes.append(
            f"{listing(only_clusters)} only names the clusters. To make it a feature too, pass "
            "it to --categorical or --features."
        )
    if listed is None and (indexes := [n for n in others if _INDEX.fullmatch(n)]):
        notes.append(f"The index column {listing(indexes)} was left out.")
        others = [name for name in others if name not in indexes]
    # Another file's spelling of a dropped name is dropped too.
    features = [
        n
        for n in listed or others
        if n not in dropped.names and (n in first.names or not dropped.find(n))
    ]
    features = [n for n in features if not _BLANK.fullmatch(n) or all(h.find(n) for h in headers)]
    if formula is not None:
        formula = parse(roles.formula or "", spelt, features)
        features = _columns_of(formula, roles.labels)
        factors = [formula.response, *(factor for term in formula.terms for factor in term)]
        categorical |= {factor.label for factor in factors if factor.categorical}
        listed, notes = (None, notes) if formula.has_dot else (features, [])
    if numeric := categorical & {weight, None if roles.labels else target}:
        raise InputError(f'"{numeric.pop()}" must hold numbers, so it cannot be --categorical.')
    selection = Selection(target, features, weight, categorical, listed is not None, notes)
    selection.offset, selection.clusters, selection.formula = offset, clusters, formula
    selection.absorbed = absorbed
    selection.declared = frozenset(
        first.find(name) or name for name in frozenset().union(*(h.categories for h in headers))
    )
    _require_everywhere(headers, selection)
    if first.repeated:
        selection.warnings.append(
            f"Several columns are called {listing(first.repeated)}; the later ones got a number."
        )
    return selection


def _columns_of(formula: Formula, labels: bool) -> list[str]:
    if labels and formula.response.column is None:
        raise InputError(f"Classes are predicted as they are, not as {formula.response.label}.")
    factors = (factor for term in formula.terms for factor in term)
    names = list(dict.fromkeys(name for f in factors for name in columns_in(f.expression)))
    if formula.target in names:
        raise InputError(
            f'"{formula.target}" is on both sides of the formula. Remove it on the right.'
        )
    return names


def require_readable(header: Header, names: Sequence[str]) -> None:
    bad = [name for name in names if header.find(name) in header.unreadable]
    if bad:
        held = [f'column "{name}" has {header.unreadable[header.find(name) or ""]}' for name in bad]
        raise InputError(
            f"{header.file}: {'; '.join(held)}. A column must hold numbers, dates, text or vectors "
            f"of one length. Pass {flag('--drop', ','.join(bad))}."
        )


def _require_everywhere(headers: Sequence[Header], selection: Selection) -> None:
    checked = set()
    for header in headers:
        layout = header.names, header.unnamed, tuple(header.unreadable)
        if layout in checked:
            continue
        checked.add(layout)
        if header.unnamed != headers[0].unnamed:
            bare, named = (header, headers[0]) if header.unnamed else (headers[0], header)
            raise InputError(f"{named.file} has a header, but {bare.file} has none. Add it there.")
        require_readable(header, selection.names)
        lacking = [name for name in selection.names if header.find(name) is None]
        if lacking:
            droppable = set(lacking) <= set(selection.features)
            way_out = f", or pass {flag('--drop', ','.join(lacking))}" if droppable else ""
            quoted = listing((f'"{name}"' for name in lacking), len(lacking))
            raise InputError(
                f"{header.file} has no column {quoted}, which another file has. "
                f"{suggestion(lacking[0], header.names)} Add or rename it there{way_out}."
            )
