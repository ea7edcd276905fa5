"""A formula's terms as columns of numbers. They are stored with the model, as plain data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product

import numpy as np

from rayopt.arrays import Array
from rayopt.data.formula import Expression, Factor, Term, columns_in
from rayopt.errors import InputError

_MOST_PRODUCTS = 10_000  # columns that are built in full, for products with categories
_OPERATORS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
_FUNCTIONS = {
    "log": np.log,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "log1p": np.log1p,
    "log2": np.log2,
    "log10": np.log10,
}


def evaluated(expression: Expression, columns: Mapping[str, Array]) -> Array:
    """NaN or infinite outside its domain."""
    kind, *operands = expression
    if kind == "column":
        return columns[operands[0]]
    if kind == "number":
        return np.array(float(operands[0]))
    with np.errstate(all="ignore"):
        return (_OPERATORS | _FUNCTIONS)[kind](*(evaluated(each, columns) for each in operands))


@dataclass
class Derived:
    """A product of expressions and of levels' indicators; or with `category`, all of that one."""

    name: str
    expressions: list[Expression] = field(default_factory=list)
    levels: dict[str, int] = field(default_factory=dict)  # by column
    category: str | None = None

    def describe(self) -> str:
        """What its domain depends on, for a message."""
        names = dict.fromkeys(name for each in self.expressions for name in columns_in(each))
        return f"{self.name} of column {', '.join(map(repr, names))}"

    def of(self, columns: Mapping[str, Array]) -> Array:
        if self.category is not None:
            return columns[self.category]
        factors = [evaluated(expression, columns) for expression in self.expressions]
        factors += [columns[name].clip(min=0) == level for name, level in self.levels.items()]
        with np.errstate(all="ignore"):
            return np.prod(factors, axis=0, dtype=float)


def _choices(factor: Factor, levels: Mapping[str, Sequence[str]], whole: bool) -> list[Derived]:
    column = factor.column
    if column is not None and column in levels and factor.label == column:
        own = list(enumerate(levels[column]))[0 if whole else 1 :]
        return [Derived(f"{column}={level}", levels={column: k}) for k, level in own]
    for name in columns_in(factor.expression):
        if name in levels:
            raise InputError(f'{factor.label} needs numbers, but "{name}" is a category.')
    return [Derived(factor.label, [factor.expression])]


def derived(
    terms: Sequence[Term], intercept: bool, levels: Mapping[str, Sequence[str]]
) -> list[Derived]:
    """A category leaves out its first level if the rest of its term is in the model, as in R."""
    spanned = {frozenset[str]()} if intercept else set()
    found: list[Derived] = []
    for term in terms:
        labels = frozenset(factor.label for factor in term)
        whole = [labels - {factor.label} not in spanned for factor in term]
        spanned.add(labels)
        if len(term) == 1 and term[0].label in levels:
            spanned.add(frozenset())  # all of a category's levels add up to the intercept
            if not whole[0]:
                found.append(Derived(term[0].label, category=term[0].label))
                continue
        choices = [_choices(f, levels, own) for f, own in zip(term, whole, strict=True)]
        if len(found) + np.prod([len(own) for own in choices], dtype=float) > _MOST_PRODUCTS:
            raise InputError(
                f"With {':'.join(f.label for f in term)}, the formula's products give more than "
                f"{_MOST_PRODUCTS:,} columns. Group some levels, or leave the term out."
            )
        for parts in product(*choices):
            found.append(
                Derived(
                    ":".join(part.name for part in parts),
                    [expression for part in parts for expression in part.expressions],
                    {name: k for part in parts for name, k in part.levels.items()},
                )
            )
    return found
