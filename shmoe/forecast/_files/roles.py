"""Chooses the columns of the sales and of the ids. A guess needs both a header and contents."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from shmoe.forecast._data.cells import listed
from shmoe.forecast._files import contents, words
from shmoe.forecast._files.report import Caution, ask
from shmoe.forecast._files.tables import Table
from shmoe.forecast._files.times import usual_columns

USUAL_IDS = (
    "unique_id id series series_id sku sku_id item_id product_id item product article part "
    "part_number stock_code item_code product_code product_name"
)
USUAL_SALES = "y sales quantity qty units units_sold quantity_sold demand sold count volume value"
MONEY, OTHER, COUNTER, CODE = "money", "another measure", "a counter", "a code"


def named_ids(table: Table, free: Sequence[str]) -> list[str]:
    """The columns whose headers name an item, the likeliest first."""
    other = words.GROUP | words.QUANTITY | words.SALES | words.MONEY
    similar = [c for c in free if words.has(c, words.ITEM) and not words.has(c, other)]
    similar.sort(key=lambda name: words.has(name, frozenset({"name", "description", "title"})))
    return list(dict.fromkeys([*usual_columns(table, USUAL_IDS, free), *similar]))


class Guesser:
    """For a table with one row a record. `times` codes each row's period."""

    def __init__(self, table: Table, free: Sequence[str], times: np.ndarray) -> None:
        self.table, self.free, self.times = table, list(free), times
        samples = {name: contents.some_numbers(table.frame[name]) for name in free}
        self.numbers = {name: values for name, values in samples.items() if values is not None}
        self._named = [name for name in named_ids(table, free) if self._can_be_id(name)]
        self._series = self._codes(self._named[0]) if self._named else np.zeros_like(times)

    def _codes(self, name: str) -> np.ndarray:
        return contents.codes_of(self.table.frame[name])

    def _can_be_id(self, name: str) -> bool:
        """A bare "id" is as often a row's or a receipt's."""
        if words.words(name) != ("id",) or self.times.max() == self.times.min():
            return True
        return contents.repeats(self._codes(name), self.times) or len(self.times) < 4

    def _doubt(self, name: str) -> str | None:
        """Why a column of numbers would not be units sold."""
        values, is_named = self.numbers[name], words.has(name, words.QUANTITY | words.SALES)
        if words.has(name, words.MONEY) or contents.shows_currency(self.table.frame[name]):
            return MONEY
        if words.has(name, words.NOT_SOLD):
            return OTHER
        if contents.is_counter(values) or contents.is_counter(values, self._series[: len(values)]):
            return COUNTER
        is_code = words.has(name, words.LABEL | words.ITEM) or contents.is_code(values)
        return CODE if is_code and not is_named else None

    def _is_priced(self, name: str) -> bool:
        """Whether it is a whole multiple of some price."""
        values = self.numbers[name]
        for price in (v for other, v in self.numbers.items() if words.has(other, words.MONEY)):
            units = (values / np.where(price > 1, price, np.nan))[values > 0]
            if len(units) >= 8 and np.mean(abs(units - units.round()) < 1e-6) > 0.95:
                return True
        return False

    def measures(self) -> dict[str, np.ndarray]:
        """The columns of numbers that are no id."""
        return {c: values for c, values in self.numbers.items() if c not in self._named[:1]}

    def _is_pack_size(self, name: str) -> bool:
        """A quantity of 1 throughout is none: each row is then one sale."""
        return contents.follows(self._codes(name), self._series) and (self.numbers[name] != 1).any()

    def _named_sales(self) -> list[str]:
        """A quantity outranks "sales", which is as often money."""
        named = [c for c in self.measures() if words.has(c, words.QUANTITY | words.SALES)]
        named = [name for name in named if self._doubt(name) in (None, COUNTER)]
        named = [name for name in named if not self._is_pack_size(name)] or named
        units = [name for name in named if words.has(name, words.QUANTITY)]
        return units or usual_columns(self.table, USUAL_SALES, named)[:1] or named

    def _count_rows(self, is_log: bool) -> None:
        doubts = {name: self._doubt(name) for name in self.measures()}
        reasons = listed(f"{name} looks like {doubt}" for name, doubt in doubts.items())
        text = "no column holds units sold" + f" ({reasons})" * bool(doubts)
        if {MONEY, OTHER} & set(doubts.values()):
            text += "; give --target-col, or --count-rows if each row is one sale"
            ask(self.table.notes, text, "--count-rows")
        elif doubts or not is_log:
            text += ", so each row is one sale; --target-col names one"
            self.table.notes.append(Caution(text))

    def sales(self) -> str | None:
        """None if each row is one sale."""
        if exact := usual_columns(self.table, "y", self.free):
            return exact[0]
        notes, named = self.table.notes, self._named_sales()
        plausible = [name for name in self.measures() if self._doubt(name) is None]
        is_log = not contents.is_unique(contents.joint(self._series, self.times))
        if len(named) == 1:
            if self._doubt(named[0]) == COUNTER:
                notes.append(Caution(f"{named[0]} only rises or falls, as a running total would"))
            elif not words.has(named[0], words.QUANTITY) and self._is_priced(named[0]):
                notes.append(Caution(f"{named[0]} is a multiple of the price, so it may be money"))
            return named[0]
        texts = [name for name in self.free if name not in self.numbers]
        if not named and (unread := usual_columns(self.table, USUAL_SALES, texts)):
            return unread[0]  # reading it names the cell that is no number
        if not named and len(plausible) == 1 and not (is_log and self._named):
            notes.append(Caution(f"took {plausible[0]} for the sales; --target-col names another"))
            return plausible[0]
        if not (found := named or plausible):
            self._count_rows(is_log)
            return None
        text = f"cannot tell whether {' or '.join(found[:8])} holds the units sold; name it with "
        text += "--target-col, or give --count-rows"
        text += ", or --layout items if each is an item" * (len(found) > 1)
        if is_log and self._named and not named:
            ask(notes, text, "--count-rows")
            return None
        ask(notes, text, "--target-col", found[0])
        return found[0]

    def _key(self, candidates: list[str]) -> list[str]:
        """The fewest columns that leave one row a period, if some do."""
        codes = {name: self._codes(name) for name in candidates[:8]}
        for names in (c for size in (1, 2, 3) for c in combinations(codes, size)):
            if contents.is_unique(contents.joint(self.times, *(codes[name] for name in names))):
                return list(names)
        return []

    def _labels(self, free: list[str]) -> tuple[list[str], list[str]]:
        """The columns that could tell series apart, and those of them that are text."""
        found = []
        for name in free:
            column = self.table.frame[name]
            if name in self.numbers:
                suits = contents.is_whole(self.numbers[name])
            else:
                is_time = contents.holds_dates(column) or contents.is_clock(column)
                suits = not is_time and column.notna().any()
            if suits and (len(column) < 8 or contents.repeats(self._codes(name), self.times)):
                found.append(name)
        return found, [name for name in found if name not in self.numbers]

    def ids(self, taken: str | None) -> list[str]:
        notes, frame = self.table.notes, self.table.frame
        if named := [name for name in self._named if name != taken]:
            if len(frame) >= 20 and not contents.repeats(self._codes(named[0]), self.times):
                notes.append(Caution(f"few values of {named[0]} come back; --id-col names another"))
            return named[:1]
        free = [name for name in self.free if name != taken]
        (labels, texts), has_one_row_a_date = self._labels(free), contents.is_unique(self.times)
        if len(texts) == 1 and not named_ids(self.table, free):
            if has_one_row_a_date and frame[texts[0]].nunique() > 1:
                notes.append(Caution(f"took {texts[0]} for the ids, though no date has two rows"))
            return texts
        if has_one_row_a_date:
            return [name for name in labels if frame[name].nunique() == 1][:1]
        if key := self._key(labels):
            return key
        if not (found := texts or labels):
            return []
        likeliest = max(found, key=lambda name: frame[name].nunique())
        if len(found) > 1:
            text = f"cannot tell which of {listed(found)} holds the ids; name it with --id-col"
            ask(notes, text, "--id-col", likeliest)
        return [likeliest]
