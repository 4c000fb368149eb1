"""Chooses the columns of the ids and of the sales.

It goes on unasked only where a header and its values agree, or where the file leaves no other
candidate. Otherwise it asks, and goes on with the first of `proposals`.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from shmoe.forecast._data.cells import listed
from shmoe.forecast._io.report import ask
from shmoe.forecast._reading import contents, proposals, words
from shmoe.forecast._reading.profile import ALWAYS, Profile, pull
from shmoe.forecast._reading.tables import Table
from shmoe.forecast._reading.times import usual_columns

USUAL_IDS = (
    "unique_id id series series_id sku sku_id item_id product_id item product article part "
    "part_number stock_code item_code product_code product_name"
)
USUAL_SALES = "y sales quantity qty units units_sold quantity_sold demand sold count volume value"
MONEY, OTHER, COUNTER, CODE = "money", "another measure", "a counter", "a code"
MOST_COLUMNS = 40  # that are looked at, beside those whose headers name a role


def named_ids(table: Table, free: Sequence[str]) -> list[str]:
    """The columns whose headers name an item: its codes first, and then its names."""
    filled = [name for name in free if table.frame[name].notna().any(axis=None)]
    similar = [name for name in filled if words.says_only(name, words.ITEM)]
    named = dict.fromkeys([*usual_columns(table, USUAL_IDS, filled), *similar])
    return sorted(named, key=lambda name: words.has(name, words.NAME))


def _is_a_quantity(name: str, values: np.ndarray) -> bool:
    """A compound, such as "Bestellmenge", needs the values' support."""
    is_compound = words.resembles(name, words.QUANTITY) and proposals.are_counts(values)
    return is_compound or words.has(name, words.QUANTITY)


class Columns:
    """The `free` ones of a table with one row a record. `times` codes each row's period."""

    def __init__(self, table: Table, free: Sequence[str], times: np.ndarray) -> None:
        self.table, self.times = table, times
        self.free = [name for name in free if table.frame[name].notna().any()]
        samples = {name: contents.some_numbers(table.frame[name]) for name in self.free}
        self.numbers = {name: values for name, values in samples.items() if values is not None}

    def _profile(self, given: Sequence[str]) -> Profile:
        known = words.ITEM | words.QUANTITY | words.SALES | {"id"}
        free = [c for i, c in enumerate(self.free) if i < MOST_COLUMNS or words.has(c, known)]
        return Profile(self.table.frame, list(dict.fromkeys([*free, *given])), self.times)

    def _is_not_sold(self, name: str) -> str | None:
        """What its header or its signs say that a column of numbers is, if not units sold."""
        column = self.table.frame[name]
        if words.has(name, words.MONEY) or contents.shows_currency(column):
            return MONEY
        if words.has(name, words.NOT_SOLD) or contents.shows_rate(column):
            return OTHER
        is_label = words.has(name, words.LABEL | words.ITEM) or words.resembles(name, words.PARTY)
        is_measure = words.has(name, words.QUANTITY | words.SALES | words.TOTAL)
        return CODE if is_label and not is_measure else None

    def _could_be_ids(self, profile: Profile, name: str, is_named: bool) -> bool:
        """An item comes back in other periods, as a receipt does not."""
        column, codes = self.table.frame[name], profile.codes[name]
        if name in self.numbers:
            is_measure = words.has(name, words.MEASURES | words.TOTAL) or contents.shows_rate(
                column
            )
            is_measure |= contents.is_unique(self.times) or not contents.is_whole(
                self.numbers[name]
            )
            if is_measure and not is_named:
                return False
        elif contents.holds_dates(column) or contents.is_clock(column):
            return False
        comes_back = profile.comes_back(codes) is not False
        if is_named:
            return comes_back or words.words(name) != ("id",)
        is_of_the_date = profile.follows_time(name) or words.unit_of(name) is not None
        return comes_back and not is_of_the_date

    def _agreed_ids(self, profile: Profile, named: list[str], labels: list[str]) -> str | None:
        """The first that is complete and comes back, unless it only groups a finer column."""
        complete = [name for name in named if profile.empty(name) <= 1 - ALWAYS]
        complete = [c for c in complete if profile.comes_back(profile.codes[c]) is not False]
        if not complete:
            return None
        first, own = complete[0], profile.codes[complete[0]]
        for name in (name for name in labels if not words.has(name, words.NAME)):
            is_label = (
                name in named or name not in self.numbers or contents.is_code(self.numbers[name])
            )
            is_finer = profile.distinct(name) > profile.distinct(first)
            if is_label and is_finer and pull(own, profile.codes[name]) > ALWAYS:
                return None
        return min(
            (c for c in named if Profile.are_alike(own, profile.codes[c])), key=profile.empty
        )

    def _only_ids(self, profile: Profile, labels: list[str]) -> list[str] | None:
        """Where the file leaves no other reading."""
        varying = [name for name in labels if profile.distinct(name) > 1]
        texts = [name for name in labels if name not in self.numbers]
        if not varying:  # a constant only names the one series
            return texts[:1] if len(texts) == 1 else []
        key = profile.codes[first := min(varying, key=lambda c: (profile.empty(c), c not in texts))]
        if contents.is_unique(self.times) or not all(
            Profile.are_alike(key, profile.codes[name]) for name in varying
        ):
            return None
        is_other = words.resembles(first, words.PARTY) or words.has(
            first, words.LABEL - words.NUMBER
        )
        return [first] if profile.is_a_table(key) or (first in texts and not is_other) else None

    def ids(self, sales: Sequence[str]) -> list[str]:
        """`sales` are taken, or likely to be."""
        if self.table.find("unique_id") in self.free:
            return [str(self.table.find("unique_id"))]
        profile = self._profile(sales)
        free = [name for name in profile.codes if name not in sales]
        named = named_ids(self.table, free)
        labels = [name for name in free if self._could_be_ids(profile, name, name in named)]
        named = [name for name in named if name in labels]
        if agreed := self._agreed_ids(profile, named, labels):
            return [agreed]
        if (only := self._only_ids(profile, labels)) is not None:
            return only
        first, *others = proposals.ids(profile, labels)
        text = f"cannot tell which of {listed(labels)} holds the ids; name them with --id-col, or "
        answers = [id_flags(self.table, names) for names in (first, *others)]
        ask(self.table.notes, text + "give --one-series", *answers[0], others=answers[1:])
        return list(first)

    def likely_sales(self) -> list[str]:
        """The column that holds the sales if any of several does, before the ids are known."""
        measures = [c for c in self.numbers if not self._is_not_sold(c)]
        measures = [c for c in measures if c not in named_ids(self.table, measures)]
        if any(words.has(name, words.QUANTITY | words.SALES) for name in measures):
            return []
        profile = self._profile(())
        measures = [name for name in measures if name in profile.numbers]
        first = proposals.sales(profile, measures, profile.key([]))[0]
        return list(first) if len(measures) != 1 else measures

    def _doubt(self, profile: Profile, name: str, key: np.ndarray) -> str | None:
        """What a column of numbers looks like, if not like units sold."""
        values, found = profile.numbers[name], self._is_not_sold(name)
        if found in (MONEY, OTHER):
            return found
        if contents.is_counter(values) or contents.is_counter(values, key):
            return COUNTER
        if words.has(name, words.QUANTITY):
            return None
        if not contents.is_whole(values) or profile.is_money(name):
            return MONEY
        return CODE if found or contents.is_code(values) else None

    def _holds_amounts(self, name: str) -> bool:
        """Whether its header names the sales, and most of its cells are like "3 pcs"."""
        texts = self.table.frame[name].dropna().head(100).astype(str)
        is_named = words.has(name, words.QUANTITY | words.SALES | words.WEIGHED)
        return is_named and bool(texts.str.fullmatch(r"-?\d[\d.,]* ?\D*").mean() > 0.5)

    def sales(self, ids: Sequence[str]) -> str | None:
        """None if each row is one sale."""
        texts = [name for name in self.free if name not in self.numbers]
        is_named = any(words.has(name, words.QUANTITY | words.SALES) for name in self.numbers)
        # Reading a column of text names the cell that is no number.
        unread = [] if is_named else usual_columns(self.table, USUAL_SALES, texts)
        empty = [name for name in self.table.frame if not self.table.frame[name].notna().any()]
        unread += [] if is_named else usual_columns(self.table, USUAL_SALES, empty)
        if plain := usual_columns(self.table, "y", self.free) or unread:
            return plain[0]

        profile = self._profile(ids)
        key, numbers = profile.key(ids), [name for name in profile.numbers if name not in ids]
        doubts = {name: self._doubt(profile, name, key) for name in numbers}
        possible = [name for name in numbers if not doubts[name]]
        weighed = [c for c in numbers if words.has(c, words.WEIGHED) and not self._is_not_sold(c)]
        possible = possible or weighed
        possible = [name for name in possible if np.any(profile.numbers[name])] or possible
        agreed = [name for name in possible if _is_a_quantity(name, profile.numbers[name])]
        if not agreed and len(possible) == 1:
            is_only = len(numbers) == 1 and profile.is_a_table(key)
            agreed = (
                possible if is_only or words.has(possible[0], words.SALES | words.WEIGHED) else []
            )
        if len({profile.numbers[name].tobytes() for name in agreed}) == 1:
            return agreed[0]
        is_list = not profile.is_a_table(key)  # in which a counter numbers the receipts
        are_labels = (
            self._is_not_sold(c) == CODE or (is_list and doubts[c] == COUNTER) for c in numbers
        )
        if all(are_labels) and not is_named:
            return next(filter(self._holds_amounts, texts), None)

        measures = [name for name in numbers if not self._is_not_sold(name)]
        first, *others = proposals.sales(profile, measures, key)
        others += [(name,) for name in numbers if name not in measures]
        text = (
            f"cannot tell whether {' or '.join(possible[:8])} holds"
            if possible
            else "no column holds"
        )
        reasons = listed(f"{name} looks like {doubt}" for name, doubt in doubts.items() if doubt)
        text += f" the units sold ({reasons})" if reasons else " the units sold"
        text += "; name it with --target-col, or give --count-rows if each row is one sale"
        answers = [sales_flags(self.table, names) for names in (first, *others)]
        ask(self.table.notes, text, *answers[0], others=answers[1:])
        return next(iter(first), None)


def id_flags(table: Table, names: Sequence[str]) -> tuple[str, ...]:
    return ("--id-col", *map(table.spell, names)) if names else ("--one-series",)


def sales_flags(table: Table, names: Sequence[str]) -> tuple[str, ...]:
    return ("--target-col", table.spell(names[0])) if names else ("--count-rows",)
