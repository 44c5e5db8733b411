"""Read a formula of `report.models`. It is parsed by the grammar below, and is never run as Python.

formula  = (variable | "Surv(" variable "," variable ")") "~" sum
sum      = product {"+" product}
product  = crossing {"*" crossing}
crossing = atom {":" atom}
atom     = variable | "(" sum ")" | "1" | "(1 | subject)"
"""

import re
from dataclasses import dataclass, replace
from itertools import combinations

from sleepbatch.errors import suggestion

_TOKEN = re.compile(r"""`[^`]+`|"[^"]*"|'[^']*'|\w[\w.]*|[<>=!]=|\S""")
_NUMBER = re.compile(r"\d+(\.\d+)?")
TRANSFORMS = ("log", "log2", "log10", "sqrt")
SPLINE, FACTOR = "spline", "factor"
_ALIASES = {"ns": SPLINE, "C": FACTOR, "ln": "log"}
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_DEFAULT_FREEDOM, _MOST_FREEDOM = 3, 8
_MOST_TOKENS, _MOST_TERMS = 200, 64


@dataclass(frozen=True)
class Variable:
    """A column, and what is done with it."""

    column: str
    function: str = ""
    """One of TRANSFORMS, SPLINE or FACTOR, a comparison such as ">=", or "/"."""
    argument: str = ""
    """The number to add before a transform, the degrees of freedom, the reference, or the right side."""

    @property
    def is_comparison(self) -> bool:
        return self.function in _COMPARISONS

    def __str__(self) -> str:
        if self.function in ("", FACTOR):
            return self.column
        if self.function == SPLINE:
            return f"spline({self.column})"
        if self.function in TRANSFORMS:
            return f"{self.function}({' + '.join(filter(None, [self.column, self.argument]))})"
        return f"{self.column} {self.function} {self.argument}"


Term = tuple[Variable, ...]
"""One variable, or an interaction of several."""


@dataclass(frozen=True)
class Formula:
    text: str
    outcome: Variable
    terms: tuple[Term, ...]
    """Single variables come first, and then interactions."""
    time: Variable | None = None
    """The length of the follow-up in Surv(time, event). The outcome is then the event."""

    @property
    def predictors(self) -> list[Variable]:
        return [term[0] for term in self.terms if len(term) == 1]

    @property
    def columns(self) -> list[str]:
        variables = (self.time, self.outcome, *self.predictors)
        return list(dict.fromkeys(variable.column for variable in variables if variable))


def _distinct(terms: list[Term]) -> list[Term]:
    """a:b and b:a are one term."""
    first_of_each: dict[frozenset[Variable], Term] = {}
    for term in terms:
        first_of_each.setdefault(frozenset(term), term)
    if len(first_of_each) > _MOST_TERMS:
        raise ValueError(f"it has more than {_MOST_TERMS} terms. Use fewer interactions")
    return list(first_of_each.values())


def _crossed(first: list[Term], second: list[Term]) -> list[Term]:
    return _distinct([tuple(dict.fromkeys(left + right)) for right in second for left in first])


class _Parser:
    def __init__(self, text: str) -> None:
        self.tokens = _TOKEN.findall(text)
        if len(self.tokens) > _MOST_TOKENS:
            raise ValueError("it is too long. Use fewer terms")

    def takes(self, *tokens: str) -> bool:
        """Consume these tokens if they come next."""
        if found := self.tokens[: len(tokens)] == list(tokens):
            del self.tokens[: len(tokens)]
        return found

    def unexpected(self, wanted: str) -> ValueError:
        found = f'"{self.tokens[0][:20]}"' if self.tokens else "the end"
        return ValueError(
            f"{wanted} was expected, but {found} was found. Write it like "
            "n3_min ~ arm * visit + spline(age), and put a heading that has spaces or signs in `backticks`"
        )

    def expect(self, token: str) -> None:
        if not self.takes(token):
            raise self.unexpected(f'"{token}"')

    def word(self, wanted: str) -> str:
        sign = "-" if self.takes("-") else ""
        if not self.tokens or not re.match(r"""\w|[`"'].+""", self.tokens[0]):
            raise self.unexpected(wanted)
        token = self.tokens.pop(0)
        return sign + (token[1:-1] if token[0] in "`\"'" else token)

    def name(self) -> str:
        if self.tokens and (self.tokens[0] == "-" or _NUMBER.fullmatch(self.tokens[0])):
            raise self.unexpected("a column")
        return self.word("a column")

    def number(self) -> str:
        if not self.tokens or not _NUMBER.fullmatch(self.tokens[0]) or float(self.tokens[0]) == 0:
            raise self.unexpected("a number above 0")
        return self.tokens.pop(0)

    def call(self, function: str) -> Variable:
        if function == "strata":
            raise ValueError("there are no strata. Add the column as a term, or name it in report.apart")
        if function not in (known := (*TRANSFORMS, SPLINE, FACTOR)):
            raise ValueError(f'there is no function "{function[:20]}". {suggestion(function, known)}')
        variable = Variable(self.name(), function, str(_DEFAULT_FREEDOM) if function == SPLINE else "")
        if function in TRANSFORMS and self.takes("+"):
            variable = replace(variable, argument=self.number())
        elif function == SPLINE and self.takes(","):
            self.takes("df", "=")
            variable = replace(variable, argument=self.number())
            if variable.argument not in map(str, range(2, _MOST_FREEDOM + 1)):
                raise ValueError(f"a spline needs 2 to {_MOST_FREEDOM} degrees of freedom")
        elif function == FACTOR and self.takes(","):
            if not self.takes("reference", "="):
                self.takes("ref", "=")
            variable = replace(variable, argument=self.word("the reference level"))
        self.expect(")")
        return variable

    def variable(self) -> Variable:
        name = self.name()
        if self.takes("("):
            return self.call(_ALIASES.get(name, name))
        if self.takes("/"):
            return Variable(name, "/", self.number())
        for comparison in _COMPARISONS:
            if self.takes(comparison):
                return Variable(name, comparison, self.word("a value"))
        return Variable(name)

    def outcome(self) -> tuple[Variable, Variable | None]:
        """Also return the time, if the outcome is the time to an event."""
        if not (self.takes("Surv", "(") or self.takes("surv", "(")):
            is_bracketed = self.takes("(")
            outcome = self.variable()
            if is_bracketed:
                self.expect(")")
            return outcome, None
        self.takes("time", "=")
        time = self.variable()
        if self.takes(","):
            self.takes("event", "=")
            event = self.variable()
            if self.takes(")") and time.function in ("", "/") and (event.is_comparison or not event.function):
                return event, time
        raise ValueError(
            "Surv takes the length of the follow-up, and then the event. Write it like Surv(days, died) or "
            "Surv(days / 365.25, status == 2)"
        )

    def atom(self) -> list[Term]:
        # The intercept, and a random one for each subject, are there without being asked for.
        if self.takes("(", "1", "|", "subject", ")") or self.takes("1"):
            return []
        if not self.takes("("):
            return [(self.variable(),)]
        terms = self.sum()
        self.expect(")")
        return terms

    def crossing(self) -> list[Term]:
        terms = self.atom()
        while self.takes(":"):
            terms = _crossed(terms, self.atom())
        return terms

    def product(self) -> list[Term]:
        terms = self.crossing()
        while self.takes("*"):
            others = self.crossing()
            terms = _distinct([*terms, *others, *_crossed(terms, others)])
        return terms

    def sum(self) -> list[Term]:
        terms = self.product()
        while self.takes("+"):
            terms = _distinct([*terms, *self.product()])
        return terms


def _check(formula: Formula) -> None:
    if not formula.terms:
        raise ValueError("it has no term after ~. Name at least one column there")
    if formula.outcome.function == SPLINE:
        raise ValueError("the outcome cannot be a spline. Put the spline after ~")
    if formula.time and len(formula.columns) < 2 + len({variable.column for variable in formula.predictors}):
        raise ValueError("the time and the event must be two columns that are not terms. Name each only once")
    present = {frozenset(term) for term in formula.terms}
    for term in formula.terms:
        if len(term) > 1 and not present.issuperset(map(frozenset, combinations(term, len(term) - 1))):
            names = list(map(str, term))
            raise ValueError(
                f"{':'.join(names)} needs its parts as terms too, each written in the same way. "
                f"Write {' * '.join(names)}"
            )


def parse_formula(text: str) -> Formula:
    """Raise ValueError, with the cause and the remedy, if the text is not a formula."""
    try:
        parser = _Parser(text)
        outcome, time = parser.outcome()
        parser.expect("~")
        terms = parser.sum()
        if parser.tokens:
            raise parser.unexpected('"+", "*" or ":"')
        formula = Formula(text.strip(), outcome, tuple(sorted(terms, key=len)), time)
        _check(formula)
    except ValueError as error:
        raise ValueError(f'"{text[:80]}" is not a formula: {error}') from None
    return formula
