"""Puts dates that are spelled in words into English, with all that Babel knows of a language."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterable
from typing import Any
from unicodedata import normalize

from shmoe.forecast._reading import words

MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
WIDTHS: list[Any] = [(w, c) for w in ("abbreviated", "wide") for c in ("format", "stand-alone")]
SKELETONS = ("yMMM", "yMMMM", "yMMMd", "yMMMMd", "yMMMEd")


def _tidy(text: str) -> str:
    return " ".join(normalize("NFKC", text).casefold().split()).strip(" .,")


@functools.cache
def _phrases(language: str) -> dict[str, int]:
    """Each month's names with its number, and with 0 whatever else its dates may hold."""
    from babel import dates

    locale = words.locale_of(language)
    patterns = [*locale.date_formats.values(), *map(locale.datetime_skeletons.get, SKELETONS)]
    parts = (part for p in patterns if p for part in dates.tokenize_pattern(p.pattern))
    others = [
        word for kind, text in parts if kind == "chars" for word in re.split(r"[\s,]+", str(text))
    ]
    others += [*dates.get_era_names("abbreviated", locale).values()]
    others += [name for w, c in WIDTHS for name in dates.get_day_names(w, c, locale).values()]
    found = {_tidy(text): 0 for text in others if re.search(r"[^\W\d]", text)}
    for width, context in WIDTHS:
        found |= {_tidy(n): m for m, n in dates.get_month_names(width, context, locale).items()}
    # People drop accents and shorten names. In some scripts that makes two months alike.
    plain: dict[str, set[int]] = {}
    for text, month in found.items():
        plain.setdefault(words.fold(text), set()).add(month)
    loose = {text: min(months) for text, months in plain.items() if len(months) == 1}
    known = {
        word: month for word, month in words.calendar_words(language).items() if word not in plain
    }
    return known | loose | found


@functools.cache
def _pattern(language: str) -> re.Pattern[str]:
    phrases = sorted(_phrases(language), key=len, reverse=True)
    spelled = (
        r"(?<!\d)" * text[0].isdecimal() + re.escape(text) + r"(?!\d)" * text[-1].isdecimal()
        for text in phrases
    )
    return re.compile(rf"({'|'.join(spelled)})\.?")


@functools.cache
def _vocabulary(language: str) -> frozenset[str]:
    return frozenset(word for text in _phrases(language) for word in words.words(text))


def languages_with(used: Iterable[str]) -> list[str]:
    """Those that are tried unasked. A word that is not ASCII may be two that are written as one."""
    latin = {word for word in used if word.isascii()}
    return [code for code in words.LANGUAGES.split() if latin <= _vocabulary(code)]


def _translated(text: str, language: str) -> str | None:
    phrases = _phrases(language)
    pieces = _pattern(language).split(text)
    between, months = pieces[::2], [phrases[piece] for piece in pieces[1::2]]
    if sum(map(bool, months)) > 1 or any(re.search(r"[^\W\d]", piece) for piece in between):
        return None
    english = [f" {MONTHS[month - 1]} " if month else " " for month in months]
    text = " ".join("".join(a + b for a, b in zip(between, [*english, ""], strict=True)).split())
    if not any(months):
        return text.strip(",، ")
    return " ".join(re.sub(r"[-/.,،]", " ", text).split())


def in_english(texts: list[str], language: str, clock: re.Pattern[str]) -> list[str] | None:
    """None unless the language accounts for every letter of them. Times of day stay as they are."""
    found: dict[str, str] = {}
    for text in dict.fromkeys(texts):
        at = match.start() if (match := clock.search(text)) else len(text)
        date = _translated(text[:at], language) or _translated(words.fold(text[:at]), language)
        if date is None:
            return None
        found[text] = date + text[at:]
    return [found[text] for text in texts]
