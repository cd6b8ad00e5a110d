"""Signs that a column was misread, or is not a covariate."""

import re
import unicodedata
from collections import defaultdict

import numpy as np

from tsbart_jax._checks import some, warn
from tsbart_jax._data.columns import NUMBER_AS_TEXT, Column

DATE_AS_TEXT = re.compile(r"\s*(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{2,4})([T ].*)?")
ID_NAME = re.compile(r"(.*[ _.])?p?id|unnamed: 0|rownames|index", re.IGNORECASE)
SUBJECT_NAME = re.compile(r"p?id|(subject|patient|person|participant)[ _.]?(id)?", re.IGNORECASE)


def check_levels(column: Column) -> None:
    """Refuse measurements read as text, and warn of levels that look like one another."""
    labels, name = column.labels, column.name
    dates = [text for text in labels if DATE_AS_TEXT.fullmatch(text)]
    numeric = [text for text in labels if NUMBER_AS_TEXT.fullmatch(text)]
    if not column.declared and 2 * max(len(dates), len(numeric)) >= max(len(labels), 1):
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
