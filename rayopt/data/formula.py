"""Formulas such as `log(y) ~ I(x^2) + a:b + C(k) | firm`. They are parsed, never run as code."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple, TypeAlias

from rayopt.errors import InputError

# As JSON holds it: ["column", name], ["number", value], or an operation and its operands.
Expression: TypeAlias = list[Any]
FUNCTIONS = ("log", "exp", "sqrt", "abs", "log1p", "log2", "log10")
_MOST_CHARACTERS, _MOST_DEPTH, _MOST_TERMS = 100_000, 50, 20_000
_TOKEN = re.compile(
    r"""\s*(?:(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.]))"""
    r"""|(?P<quoted>`[^`]*`|"[^"]*"|'[^']*')|(?P<name>\w[\w.]*)|(?P<mark>\*\*|[-+*/^:~|(),.=]))"""
)


@dataclass(frozen=True)
class Factor:
    """A column, or a function of columns."""

    label: str
    expression: Expression
    categorical: bool = False  # by C(); a column of text is a category without it
    reference: str | None = None

    @property
    def column(self) -> str | None:
        return self.expression[1] if self.expression[0] == "column" else None


Term: TypeAlias = tuple[Factor, ...]  # a product; the empty one is the intercept


def columns_in(expression: Expression) -> Iterator[str]:
    if expression[0] == "column":
        yield expression[1]
    elif expression[0] != "number":
        for operand in expression[1:]:
            yield from columns_in(operand)


class Formula(NamedTuple):
    response: Factor
    terms: list[Term]  # the lowest order first
    intercept: bool
    named: list[str]  # the columns that it spells out
    has_dot: bool
    absorbed: list[str]

    @property
    def target(self) -> str:
        return next(columns_in(self.response.expression))


class _Token(NamedTuple):
    kind: str
    text: str
    start: int
    end: int


def _labels(term: Term) -> frozenset[str]:
    return frozenset(factor.label for factor in term)


def _distinct(terms: Sequence[Term]) -> list[Term]:
    first: dict[frozenset[str], Term] = {}
    for term in terms:
        first.setdefault(_labels(term), term)
    return list(first.values())


def _crossed(left: list[Term], right: list[Term]) -> list[Term]:
    if len(left) * len(right) > _MOST_TERMS:
        raise InputError(f"The formula has more than {_MOST_TERMS:,} terms. Use fewer products.")
    return _distinct(
        [a + tuple(f for f in b if f.label not in _labels(a)) for a, b in product(left, right)]
    )


class _Parser:
    def __init__(self, text: str, spelt: Callable[[str], str], rest: Sequence[str]) -> None:
        self.text = text
        self.spelt = spelt
        self.rest = rest
        self.named: list[str] = []
        self.has_dot = False
        self.intercept = True
        self.depth = 0
        self.tokens: list[_Token] = []
        position = 0
        while text[position:].strip():
            found = _TOKEN.match(text, position)
            if found is None or found.lastgroup is None:
                raise self.fault(
                    "this character has no meaning", len(text) - len(text[position:].lstrip())
                )
            kind = found.lastgroup
            self.tokens.append(_Token(kind, found[kind], *found.span(kind)))
            position = found.end()
        self.tokens.append(_Token("end", "", len(text), len(text)))
        self.at = 0

    def fault(self, what: str, position: int | None = None) -> InputError:
        position = self.next.start if position is None else position
        place = (
            f'at "{self.text[position : position + 20]}"'
            if position < len(self.text)
            else "at its end"
        )
        return InputError(
            f"The formula cannot be read {place}: {what}. One looks like y ~ x + I(x^2) + a:b + "
            "C(k); put a name with spaces or signs in `backticks`."
        )

    @property
    def next(self) -> _Token:
        return self.tokens[self.at]

    def take(self, *marks: str) -> str | None:
        if self.next.kind != "mark" or self.next.text not in marks:
            return None
        self.at += 1
        return self.tokens[self.at - 1].text

    def expect(self, mark: str) -> None:
        if not self.take(mark):
            raise self.fault(f'"{mark}" should come here')

    def nested(self, rule: Callable[[], Any]) -> Any:
        self.depth += 1
        if self.depth > _MOST_DEPTH:
            raise self.fault("it is nested too deeply")
        found = rule()
        self.depth -= 1
        return found

    def is_call(self) -> bool:
        return self.next.kind == "name" and self.tokens[self.at + 1].text == "("

    def word(self) -> str:
        token = self.next
        if token.kind not in ("name", "quoted", "number"):
            raise self.fault("a name should come here")
        self.at += 1
        return token.text[1:-1] if token.kind == "quoted" else token.text

    def column(self) -> Expression:
        self.named.append(self.spelt(self.word()))
        return ["column", self.named[-1]]

    def chain(self, marks: tuple[str, ...], operand: Callable[[], Expression]) -> Expression:
        left = operand()
        for _ in range(_MOST_DEPTH):
            mark = self.take(*marks)
            if mark is None:
                return left
            left = [mark, left, operand()]
        raise self.fault("the expression is too long")

    def arithmetic(self) -> Expression:
        return self.chain(("+", "-"), lambda: self.chain(("*", "/"), self.power))

    def power(self) -> Expression:
        if self.take("-"):
            return ["-", ["number", 0.0], self.nested(self.power)]
        base = self.operand()
        return ["^", base, self.nested(self.power)] if self.take("^", "**") else base

    def operand(self) -> Expression:
        if self.next.kind == "number":
            return ["number", float(self.word())]
        function = self.next.text.removeprefix("np.") if self.is_call() else None
        if function not in (None, "I", "Q", *FUNCTIONS):
            raise self.fault(f"the functions are I, C, {', '.join(FUNCTIONS)}")
        self.at += function is not None
        if not self.take("("):
            return self.column()
        inner = self.nested(self.arithmetic)
        self.expect(")")
        return [function, inner] if function in FUNCTIONS else inner

    def category(self) -> Factor:
        """C(k), C(k, "level"), C(k, ref="level") or C(k, Treatment("level"))."""
        self.at += 2
        column = self.operand()
        if column[0] != "column":
            raise self.fault("C() takes a column's name")
        reference = None
        if self.take(","):
            wrapped = self.is_call()
            if wrapped:
                self.at += 2  # the call's name and its bracket
            if self.next.kind == "name" and self.tokens[self.at + 1].text == "=":
                self.at += 2  # the keyword and its sign
            reference = (self.take("-") or "") + self.word()
            if wrapped:
                self.expect(")")
        self.expect(")")
        return Factor(column[1], column, True, reference)

    def factor(self) -> Factor:
        if self.is_call() and self.next.text == "C":
            return self.category()
        start = self.next.start
        expression = self.power()
        if next(columns_in(expression), None) is None:
            raise self.fault("a term needs a column", start)
        written = self.text[start : self.tokens[self.at - 1].end]
        is_plain = expression[0] == "column" and not written.startswith("I(")
        return Factor(expression[1] if is_plain else written, expression)

    def simple(self) -> list[Term]:
        if self.take("."):
            self.has_dot = True
            terms: list[Term] = [(Factor(name, ["column", name]),) for name in self.rest]
        elif self.take("("):
            terms = self.nested(self.sum)
            self.expect(")")
        else:
            return [(self.factor(),)]
        if not self.take("^", "**"):
            return terms
        if not self.next.text.isdigit():
            raise self.fault("a sum of terms takes a whole power; for arithmetic, use I()")
        crossed = terms
        for _ in range(min(int(self.word()), len(terms)) - 1):
            crossed = _distinct(crossed + _crossed(crossed, terms))
        return crossed

    def interaction(self) -> list[Term]:
        terms = self.simple()
        while self.take(":"):
            terms = _crossed(terms, self.simple())
        return terms

    def crossing(self) -> list[Term]:
        terms = self.interaction()
        while self.take("*"):
            others = self.interaction()
            terms = _distinct(terms + others + _crossed(terms, others))
        return terms

    def absorbed(self) -> list[str]:
        names: list[str] = []
        while not names or self.take("+"):
            start = self.next.start
            column = self.factor().column
            if column is None or self.next.text in (":", "*"):
                raise self.fault("only whole columns can be absorbed, such as | firm + year", start)
            names.append(column)
        return names

    def sum(self) -> list[Term]:
        terms: list[Term] = []
        sign = self.take("+", "-") or "+"
        while True:
            if self.next.kind == "number" and self.next.text in ("0", "1"):
                self.intercept = (self.word() == "1") == (sign == "+")
            elif sign == "+":
                terms = _distinct(terms + self.crossing())
            else:
                gone = set(map(_labels, self.crossing()))
                terms = [term for term in terms if _labels(term) not in gone]
            following = self.take("+", "-")
            if following is None:
                return terms
            sign = following


def parse(text: str, spelt: Callable[[str], str] = str, rest: Sequence[str] = ()) -> Formula:
    """`spelt` gives the data's own spelling of a name, and `rest` the columns that "." means."""
    if len(text) > _MOST_CHARACTERS:
        raise InputError(f"A formula has at most {_MOST_CHARACTERS:,} characters. Use a dot.")
    parser = _Parser(text, spelt, rest)
    response = parser.factor()
    if len(set(columns_in(response.expression))) > 1:
        raise parser.fault("the left side must be a function of one column", 0)
    parser.expect("~")
    terms = parser.sum()
    absorbed = parser.absorbed() if parser.take("|") else []
    if parser.next.kind != "end":
        raise parser.fault('"+" should come here')
    named = list(dict.fromkeys(parser.named))
    terms = sorted(terms, key=len)
    return Formula(response, terms, parser.intercept, named, parser.has_dot, absorbed)
