"""Signs that a column was misread, or is not a covariate."""

import re
import unicodedata
from collections import defaultdict

import numpy as np

from tsbart_jax._checks import some, warn
from tsbart_jax._data.columns import NUMBER_AS_TEXT, Column
from tsbart_jax._data.labels import is_number, spelling_key

# How months' names start in English, French, German, Spanish, Italian, Portuguese and Dutch.
_MONTH = (
    r"(jan|ene|gen|f[eé][bv]|m[aä]r|mrz|mrt|maa|a[pbv]r|ma[iyg]|mei|ju[nil]|giu|lug|aug|ago|ao[uû]|"
    r"se[pt]|o[cktu]t|nov|d[eéi][cz])[^\W\d]{0,7}"
)
_DAY, _YEAR, _GAP = r"\d\d?(st|nd|rd|th|er)?", r"'?(\d\d){1,2}", r"([-/.,\s]| de | of )*"
DATE_AS_TEXT = re.compile(
    r"\s*([^\W\d]{2,10}\.?,?\s+)??("  # any weekday
    r"\d{4}[-/. 年년]\s?\d\d?[-/. 月월]\s?\d\d?[日일.]?|\d\d?([-/. ]|\. )\d\d?([-/. ]|\. )\d{2,4}|"
    rf"({_DAY}{_GAP})?{_MONTH}{_GAP}{_YEAR}|{_MONTH}{_GAP}{_DAY}([,\s]+[\d:]{{8}})?{_GAP}{_YEAR}|"
    rf"\d{{4}}{_GAP}{_MONTH}({_GAP}{_DAY})?|"
    r"(19|20)\d\d([-/m]\d\d?|[- ]?q[1-4]|-?w\d\d(-?\d)?)|(\d\d?/|q[1-4][- ])(19|20)\d\d|"
    r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d"
    r")(,?[T :].*)?",  # any time of day
    re.IGNORECASE,
)
ID_NAME = re.compile(r"(.*[ _.])?p?id|unnamed: 0|rownames|index", re.IGNORECASE)
SUBJECT_NAME = re.compile(r"p?id|(subject|patient|person|participant)[ _.]?(id)?", re.IGNORECASE)


def check_levels(column: Column) -> None:
    """Refuse measurements read as text, and warn of whatever else the levels look like."""
    labels, name = column.labels, column.name
    dates = [text for text in labels if DATE_AS_TEXT.fullmatch(text)]
    numeric = [text for text in labels if NUMBER_AS_TEXT.fullmatch(text)]
    # A categorical type says that they are labels, unless nearly every row has its own date.
    unmeant = not column.declared or 2 * len(dates) > max(len(column.values), 30)
    if unmeant and 2 * max(len(dates), len(numeric)) >= max(len(labels), 1):
        kind, like = ("dates", dates) if len(dates) >= len(numeric) else ("numbers", numeric)
        odd = [text for text in labels if not re.fullmatch(r"-?\d+(\.\d+)?", text)]
        odd.sort(key=set(like).__contains__)
        message = (
            f"Column {name!r} looks like {kind} read as text: {some(odd or labels)}. Convert it, "
            "or set decimal=, thousands=, na_values= or parse_dates= when you read the file. If "
            "these are labels, give the column a categorical type."
        )
        if kind == "numbers" and any(re.search(r"[.,]\d", text) for text in like):
            raise ValueError(message)
        warn(f"{message} They are treated as unordered labels.")
        if kind == "numbers":
            check_identifier(column, len(labels))
    else:
        check_identifier(column, len(labels))
    alike = defaultdict(list)
    for text in labels:
        plain = unicodedata.normalize("NFKC", text).casefold()
        alike["".join(plain.split()).rstrip(".")].append(text)
    if clashes := [group for group in alike.values() if len(set(group)) > 1]:
        warn(
            f"Column {name!r} has levels that differ only in case or spaces, in Unicode form or "
            f"in a final dot: {some(clashes)}. They are kept apart. If they mean the same, clean "
            "them, as with .str.normalize('NFKC').str.strip(' .').str.lower()."
        )


def check_spellings(what: str, column: Column) -> None:
    """Warn of identifiers that may be one, spelt in several ways."""
    alike = defaultdict(list)
    for text in () if all(map(is_number, column.levels)) else dict.fromkeys(column.labels):
        alike[spelling_key(text)].append(text)
    if clashes := [texts for texts in alike.values() if len(texts) > 1]:
        warn(
            f"{what} has values that differ only in case, spaces, punctuation or leading zeros: "
            f"{some(clashes)}. They are kept apart. If they mean the same, spell them alike."
        )


def check_packed_dates(column: Column, distinct: np.ndarray) -> None:
    """Warn of a target such as 20220316, whose steps between months and years are far too long."""
    month, day = distinct // 100 % 100, distinct % 100
    plausible = (distinct > 18e6) & (distinct < 22e6) & (month >= 1) & (month <= 12) & (day <= 31)
    if column.units.kind == "number" and len(distinct) >= 8 and (plausible & (day >= 1)).all():
        warn(
            f"The target {column.name!r} looks like dates written as numbers, such as "
            f"{distinct[0]:.0f}. As numbers, a new year is 8,870 steps from the day before. "
            "Convert it with pd.to_datetime(column, format='%Y%m%d')."
        )


def check_identifier(column: Column, n_distinct: int) -> None:
    """Warn of a column that only numbers the rows."""
    values = column.values
    if column.units.kind == "category":
        suspect = n_distinct > len(values) / 2
    else:
        whole = n_distinct == len(values) and (values == values.round()).all()
        named = ID_NAME.fullmatch(str(column.name)) is not None
        suspect = whole and (named or np.ptp(values) == n_distinct - 1)
    suspect |= n_distinct >= 10 and SUBJECT_NAME.fullmatch(str(column.name)) is not None
    if suspect and len(values) >= 30:
        warn(
            f"Column {column.name!r} looks like an ID: it has {n_distinct:,} distinct values in "
            f"{len(values):,} rows. It is used as a covariate. If it is an identifier, drop it, or "
            "pass it as groups= if rows share it."
        )
