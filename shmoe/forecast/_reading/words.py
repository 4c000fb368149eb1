"""What headers and labels mean. Months and the units of time come from Babel."""

from __future__ import annotations

import functools
import re
from typing import Any
from unicodedata import category, normalize

from shmoe.errors import InputError

LANGUAGES = (
    "en de de_AT fr es it pt nl pl cs sk sl hr sr sr_Latn ro hu bg ru uk el tr sv da nb fi is et "
    "lv lt ca id ms he ar hi th vi"
)
UNITS = ("year", "quarter", "month", "week", "day")
# Spellings of spreadsheets and ERP systems, which Babel lacks.
OTHER_MONTHS = {"de": {"mrz": 3, "maerz": 3}, "nl": {"mrt": 3}}
FILLERS = ("de", "del", "r", "\u0433", "года")  # between or after the parts of a date
OTHER_UNITS = {
    "year": "yr fy yyyy 年 年度",
    "quarter": "qtr",
    "month": "mth mm 月",
    "week": "wk cw kw ww yyyyww yearweek weeknum isoweek calweek kalenderwoche 周 週",
    "day": "dd 日",
}


def fold(text: object) -> str:
    """Without case and accents."""
    if str(text).isascii():
        return str(text).lower()
    return "".join(c for c in normalize("NFKD", str(text).casefold()) if category(c)[0] != "M")


@functools.lru_cache(4096)
def words(text: str) -> tuple[str, ...]:
    return tuple(re.findall(r"[^\W\d_]+", fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text))))


def _set(text: str) -> frozenset[str]:
    return frozenset(fold(text).split())


QUANTITY = _set(
    "quantity qty units pcs pieces demand sold usage consumption menge anzahl stück absatz "
    "absatzmenge verkaufsmenge verbrauch bedarf quantité qté cantidad unidades quantità qtà pezzi "
    "quantidade qtd qtde aantal ilość antal määrä množství mennyiség cantitate miktar adet "
    "количество 数量 個数 销量 수량"
)
SALES = _set(
    "sales count volume value orders actual actuals ventas ventes vendas vendite verkauf "
    "verkauft verkocht vendu vendus vendido vendidos venduto"
)
WEIGHED = _set(  # units in which a quantity has decimals
    "kg kgs kilo kilos kilograms lb lbs tonnes tons litres liters gallons metres meters"
)
MONEY = _set(
    "price amount revenue cost costs turnover profit margin tax vat discount subtotal usd eur gbp "
    "dollars preis umsatz betrag wert prix montant precio importe prezzo importo preço valor prijs "
    "omzet bedrag cena цена сумма"
)
NOT_SOLD = _set(
    "stock inventory hand forecast plan planned budget returned returns per pack weight min max "
    "promo promotion temperature bestand"
)
ITEM = _set(
    "sku item product article part material series ean upc gtin plu artikel artikelnummer "
    "artikelnr produkt produit producto artículo prodotto articolo produto produs towar "
    "товар артикул 商品 品名"
)
NAME = _set(
    "name description desc descr title text bezeichnung beschreibung artikelname kurztext libellé "
    "désignation nom nombre descripción descrizione descrição nome omschrijving naam nazwa "
    "наименование название 品名 商品名 名称"
)
PRICE = _set("price unitprice cost preis einzelpreis prix precio prezzo preço prijs cena цена 単価")
DUE = _set(
    "due delivery arrival arrives arriving eta expected available lieferdatum liefertermin "
    "livraison entrega consegna levering"
)
PARTY = _set(
    "customer client supplier vendor store shop branch billing shipping cashier kunde lieferant "
    "filiale cliente proveedor tienda magasin fournisseur"
)
GROUP = _set("category group type family class line brand kategorie gruppe catégorie categoría")
LABEL = _set(
    "id no nr nbr num number code key ref transaction receipt invoice order ticket customer store "
    "shop branch site location warehouse plant zip hour time index row bon beleg rechnung filiale "
    "nummer kunde numéro client cliente magasin tienda"
)
NUMBER = _set("id no nr nbr num number code key ref nummer numéro código codice kod код номер")
FILLING = _set("line lineitem variant stock unique short long de del di do du la of")
PLACE = _set(
    "store shop branch outlet site location warehouse depot plant filiale lager werk magasin tienda"
)
MEASURES = QUANTITY | SALES | MONEY | NOT_SOLD
TOTAL = _set(
    "total totals subtotal sum result gesamt gesamtergebnis gesamtsumme ergebnis summe totale "
    "zwischensumme totaal eindtotaal totalt summa suma razem celkem összesen végösszeg yhteensä "
    "toplam итог итого всего 合計 総計 小計 合计 总计 합계"
)
WHOLE = _set("grand overall general général generale complessivo geral all общий")


def has(text: object, vocabulary: frozenset[str]) -> bool:
    return not vocabulary.isdisjoint(words(str(text)))


def resembles(text: object, vocabulary: frozenset[str]) -> bool:
    """Also within a compound or an inflected word, as in "idproducto" and "товара"."""
    stems = (word for word in vocabulary if len(word) >= 5 or not is_spaced(word))
    return has(text, vocabulary) or any(stem in fold(text) for stem in stems)


def says_only(text: object, vocabulary: frozenset[str]) -> bool:
    """Whether a header names that, and nothing else about it, as "Product total" does."""
    others = [word for word in words(str(text)) if word not in NUMBER | NAME | FILLING]
    is_plain = all(resembles(word, vocabulary) for word in others)
    return resembles(text, vocabulary) and is_plain and not resembles(text, GROUP - FILLING | MONEY)


def is_spaced(word: str) -> bool:
    """Whether its script parts words by spaces, as Chinese and Japanese do not."""
    return not "\u3040" <= word[0] <= "\u9fff"


def is_total(text: object) -> bool:
    """Whether it says no more than "Grand total" does."""
    return (
        has(text, TOTAL)
        and set(words(str(text))) <= TOTAL | WHOLE
        and not re.search(r"\d", str(text))
    )


def locale_of(language: str) -> Any:
    import babel

    try:
        return babel.Locale.parse(language.replace("-", "_"))
    except (ValueError, babel.UnknownLocaleError):
        raise InputError(f"--language is {language!r}, but must be a code such as de") from None


@functools.cache
def calendar_words(language: str) -> dict[str, int]:
    """Each month's names with its number. Weekdays and the likes of "de" have 0."""
    from babel.dates import get_day_names, get_month_names

    locale, found = locale_of(language), dict.fromkeys(FILLERS, 0)
    forms: list[Any] = [(w, c) for w in ("abbreviated", "wide") for c in ("format", "stand-alone")]
    days = [name for w, c in forms for name in get_day_names(w, c, locale).values()]
    found |= {word: 0 for name in days for word in words(name)}
    months = {
        words(name.lower())[-1]: month
        for width, context in forms
        for month, name in get_month_names(width, context, locale).items()
        if words(name) and not re.search(r"\d", name)
    }
    for length in (3, 4):
        starts = {(name[:length], month) for name, month in months.items()}
        found |= {s: m for s, m in starts if sum(s == other for other, _ in starts) == 1}
    return found | months | OTHER_MONTHS.get(language[:2], {})


@functools.cache
def is_month(word: str) -> bool:
    return any(calendar_words(language).get(word) for language in LANGUAGES.split())


@functools.cache
def _unit_words() -> dict[str, str]:
    from babel.units import format_unit

    found: dict[str, str] = {}
    for language in reversed(LANGUAGES.split()):
        for unit in UNITS:
            name = words(format_unit(1, f"duration-{unit}", "long", locale=language))
            found |= {name[0]: unit} if len(name) == 1 and len(name[0]) > 1 else {}
    return found | {fold(w): unit for unit, text in OTHER_UNITS.items() for w in text.split()}


def unit_of(header: object) -> str | None:
    """The finest unit of time that a header names. "Day of week" and the like name none."""
    named = {_unit_words().get(word) for word in words(str(header))} - {None}
    finest = next((unit for unit in reversed(UNITS) if unit in named), None)
    return None if named >= {"day", "week"} else finest
