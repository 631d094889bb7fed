"""PCTL queries. Storm checks every one; their outer structure is read here, because stormpy shows too little of it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import stormpy

from deepdecs.limits import MAX_HORIZON
from deepdecs.model.language import storm_errors
from deepdecs.model.language.expressions import Expression, is_literal, names
from deepdecs.model.language.parser import parse_expressions, storm_program
from deepdecs.model.language.program import Program
from deepdecs.model.language.source import tokenise
from deepdecs_ros.errors import InputError, suggest

_OPERATOR = re.compile(r"(P|R|S|T|LRA)(min|max)?")
_TEMPORAL = {"X", "F", "G", "U", "C", "I", "W"}
_OPPOSITE = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}
_TYPOGRAPHY = str.maketrans({"“": '"', "”": '"', "≤": "<=", "≥": ">=", "−": "-"})


class Form(NamedTuple):
    """A query that the fast path can compute. A path ends on `goal`, on leaving `stay`, or after `horizon` steps."""

    stay: Expression
    goal: Expression
    horizon: int | None
    next_only: bool = False


@dataclass(frozen=True)
class Query:
    text: str  # as the user wrote it
    storm_text: str  # asks for the value, or for the truth of a Boolean combination
    complement: bool = False  # the value is 1 minus Storm's and the form's
    reward: str | None = None
    form: Form | None = None
    relation: str = ""  # of a threshold, as in P>=0.9
    threshold: float = 0.0
    steps: int = 0  # the largest step bound anywhere in it


class _Operator(NamedTuple):
    head: list[str]
    relation: str
    threshold: list[str]
    body: list[str]
    end: int


def parse_query(program: Program, text: str, place: str = "") -> Query:
    """Raises InputError, which starts with `place`."""
    try:
        return _Reader(program).read(text.translate(_TYPOGRAPHY).strip().rstrip(";").strip())
    except InputError as error:
        raise InputError(f"{place or program.source.name}: in `{text.strip()}`: {error}") from None


class _Reader:
    def __init__(self, program: Program) -> None:
        self._program = program
        self._declared = storm_errors.declared_names(program.source)

    def read(self, text: str) -> Query:
        words = self._expanded(text)
        outer = self._operator_at(words, 0)
        if outer is None or outer.end != len(words):
            return Query(
                text, self._accepted(self._for_storm(words)), relation=">=", threshold=1.0, steps=self._steps(words)
            )
        complement = outer.head[0][0] == "P" and outer.body[:1] == ["G"] and "G" not in self._declared
        body = self._for_storm(_eventually_not(outer.body) if complement else outer.body)
        reward = None
        if outer.head[0][0] == "R":
            reward = outer.head[2][1:-1] if "{" in outer.head else ""
        storm_text = self._accepted([*outer.head, "=", "?", "[", *body, "]"])
        threshold = self._number(outer.threshold) if outer.relation else 0
        if threshold is None:
            raise InputError("the threshold must be a constant")
        if outer.head[0][0] == "P" and not 0 <= threshold <= 1:
            raise InputError("a threshold of a probability lies from 0 to 1")
        form = self._form(body, reward is not None) if outer.head[0][0] in "PR" else None
        return Query(text, storm_text, complement, reward, form, outer.relation, float(threshold), self._steps(words))

    def _expanded(self, text: str) -> list[str]:
        """The words, with labels written out and each reward structure named."""
        tokens, source = tokenise(text), self._program.source
        words = [token.text for token in tokens]
        if not words:
            raise InputError("the query is empty")
        if {"filter", "multi"} & (set(words) - self._declared):
            raise InputError("filter and multi are not supported: a query is about the initial state")
        operators = {word for word in words if _OPERATOR.fullmatch(word)}
        if token := storm_errors.unknown_name(tokens, self._declared | _TEMPORAL | operators):
            raise InputError(f"unknown variable {token.text}{suggest(token.text, self._declared)}")
        labels, rewards = source.named("label"), list(self._program.rewards)
        result: list[str] = []
        for before, word, after in zip(["", *words], words, [*words[1:], ""], strict=False):
            if before == "{" and result[-2:-1] == ["R"]:
                name = rewards[int(word) - 1] if word.isdigit() and 0 < int(word) <= len(rewards) else word.strip('"')
                if name not in rewards:
                    raise InputError(f"unknown reward structure {word}{suggest(name, rewards)}")
                result.append(f'"{name}"')
            elif word in ("R", "Rmin", "Rmax") and after != "{" and word not in self._declared:
                if not rewards:
                    raise InputError("the model has no rewards")
                result += ["R", "{", f'"{rewards[0]}"', "}"] if rewards[0] else ["R"]  # the first, as in PRISM
            elif word.startswith('"') and word[1:-1] in labels:
                result += ["(", *labels[word[1:-1]].words[3:-1], ")"]
            elif word.startswith('"') and word not in ('"init"', '"deadlock"'):
                raise InputError(f"unknown label {word}{suggest(word.strip(chr(34)), labels)}")
            else:
                result.append(word)
        return result

    def _operator_at(self, words: list[str], start: int) -> _Operator | None:
        if not _OPERATOR.fullmatch(words[start]) or words[start] in self._declared or "[" not in words[start:]:
            return None
        opening = words.index("[", start)
        relation = next((at for at in range(start, opening) if words[at] in (*_OPPOSITE, "=")), None)
        closing = _closing(words, opening)
        if relation is None or (words[relation] == "=" and words[relation + 1 : opening] != ["?"]):
            return None
        symbol = "" if words[relation] == "=" else words[relation]
        return _Operator(
            words[start:relation], symbol, words[relation + 1 : opening], words[opening + 1 : closing], closing + 1
        )

    def _for_storm(self, words: list[str]) -> list[str]:
        """Storm has no bounded G, so P>=p [G<=k φ] becomes P<=1-p [F<=k !φ]."""
        for start in range(len(words)):
            inner = self._operator_at(words, start)
            if inner and inner.relation and inner.body[:2] in (["G", "<="], ["G", "<"]):
                head = [*inner.head, _OPPOSITE[inner.relation], "1", "-", "(", *inner.threshold, ")"]
                return self._for_storm(
                    [*words[:start], *head, "[", *_eventually_not(inner.body), "]", *words[inner.end :]]
                )
        return words

    def _accepted(self, words: list[str]) -> str:
        text = (
            re.sub(r" ?([{}]) ?", r"\1", " ".join(words))
            .replace("= ?", "=?")
            .replace("[ I =", "[ I=")
            .replace("| |", "||")
        )
        try:
            stormpy.parse_property(text, storm_program(self._program.source))
        except (RuntimeError, stormpy.exceptions.StormError) as error:
            raise InputError(f"not a PCTL query: {storm_errors.plain(error)}") from None
        return text

    def _number(self, words: list[str]) -> Expression:
        ((_, value),) = parse_expressions(self._program.source, [("true", " ".join(words))])
        value = self._program.resolve(value)
        return value if is_literal(value) else None

    def _steps(self, words: list[str]) -> int:
        bounds = [
            _split_bound(words[at + 1 :])[0] for at, word in enumerate(words) if word in _TEMPORAL - self._declared
        ]
        steps = max((int(self._number(bound[1:]) or 0) for bound in bounds if bound), default=0)
        if steps > MAX_HORIZON:
            raise InputError(f"the step bound is past the limit of {MAX_HORIZON:,}")
        return steps

    def _form(self, body: list[str], is_reward: bool) -> Form | None:
        special = [
            at
            for at, word in enumerate(body)
            if word not in self._declared and (word in _TEMPORAL or _OPERATOR.fullmatch(word) or word[0] in '"[{')
        ]
        if len(special) != 1 or body[: special[0]].count("(") != body[: special[0]].count(")"):
            return None
        left, symbol = body[: special[0]], body[special[0]]
        bound, right = _split_bound(body[special[0] + 1 :])
        horizon = None
        if bound:
            steps = self._number(bound[1:])
            if steps is None or steps != int(steps) or (horizon := int(steps) - (bound[0] == "<")) < 0:
                return None
        known = ("F",) if is_reward else ("F", "F<=", "U", "U<=", "X")
        if is_reward and (symbol, bool(bound), left, right) == ("C", True, [], []):
            return Form(True, False, horizon)
        if symbol + ("<=" if bound else "") not in known or bool(left) != (symbol == "U"):
            return None
        if not right or right[0] in (">", ">=", "=") or "||" in "".join(body):
            return None
        parsed = parse_expressions(self._program.source, [(" ".join(side or ["true"]), "1") for side in (left, right)])
        stay, goal = (self._program.resolve(condition) for condition, _ in parsed)
        return None if names(stay, goal) & set(self._program.parameters) else Form(stay, goal, horizon, symbol == "X")


def _eventually_not(globally: list[str]) -> list[str]:
    bound, rest = _split_bound(globally[1:])
    if rest[:1] in (["["], [">"], [">="], ["="]):
        raise InputError("G takes an upper step bound only, as in G<=10")
    return ["F", *bound, "!", "(", *rest, ")"]


def _split_bound(words: list[str]) -> tuple[list[str], list[str]]:
    """`<= 2 * N x > 0` gives `<= 2 * N` and `x > 0`."""
    if words[:1] not in (["<="], ["<"]):
        return [], words
    end = 1
    while end < len(words):
        end += words[end] in ("min", "max", "floor", "ceil", "round", "pow", "mod", "log")
        end = _closing(words, end) + 1 if words[end : end + 1] == ["("] else end + 1
        if words[end : end + 1] not in (["+"], ["-"], ["*"], ["/"]):
            break
        end += 1
    return words[:end], words[end:]


def _closing(words: Sequence[str], opening: int) -> int:
    depth = 0
    for at in range(opening, len(words)):
        depth += (words[at] in ("(", "[")) - (words[at] in (")", "]"))
        if not depth:
            return at
    raise InputError(f"a `{words[opening]}` is not closed")
