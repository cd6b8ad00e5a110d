"""Levels as text, and how a new table's levels find the training ones."""

import datetime
import decimal
import numbers
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
INTERVAL = re.compile(r"([(\[])(.+), (.+)([)\]])")
DATE = re.compile(r"\d{4}-\d\d-\d\d([T ][\d:.]+([-+]\d\d:\d\d)?)?")
CLOCK = re.compile(r"(?:(-?\d+) days?,? \+?)?(\d+):(\d\d):(\d\d(?:\.\d+)?)")


def label(level: Any) -> str:
    """A level as text, the same for 1, 1.0 and "1"."""
    whole = isinstance(level, float | np.floating) and float(level).is_integer()
    return str(int(level) if whole else level)


def match(levels: Sequence[Any], known: Sequence[str]) -> list[int]:
    """The position of each level among the known labels, or -1.

    How a library spells a value can depend on its dtype, and so on the other rows: beside a missing
    value, True becomes 1.0 and the interval (2, 3] becomes (2.0, 3.0]. So a level whose text is
    unknown is matched by its meaning. Plain text means only itself: "01" is not "1".
    """
    exact = {text: i for i, text in enumerate(known)}
    found = [exact.get(label(level), -1) for level in levels]
    if -1 not in found:
        return found
    meanings = [_meaning(text) for text in known]
    counts = Counter(meanings)
    loose = {meaning: i for i, meaning in enumerate(meanings) if counts[meaning] == 1}
    for i, level in enumerate(levels):
        if found[i] < 0 and (not isinstance(level, str) or INTERVAL.fullmatch(level)):
            plain = level.astype("m8[us]").item() if isinstance(level, np.timedelta64) else level
            found[i] = loose.get(_meaning(label(plain)), -1)
    return found


def spelling_key(text: str) -> Any:
    """What is left of an identifier without its case, spaces, punctuation and leading zeros."""
    plain = unicodedata.normalize("NFKC", text).strip()
    if NUMBER.fullmatch(digits := re.sub(r"[,' ](?=\d{3}\b)", "", plain)):
        return decimal.Decimal(digits)
    if not isinstance(meaning := _meaning(plain), str):
        return meaning
    words = re.findall(r"\d+|[^\W\d_]+|[+#*]", plain.casefold())
    return tuple(word.lstrip("0") for word in words) or plain


def is_number(level: Any) -> bool:
    """Whether a value is a number of any library. A Boolean counts as one."""
    real = isinstance(level, numbers.Real | decimal.Decimal | np.bool_)
    return real and not isinstance(level, np.timedelta64)


def _meaning(text: str) -> Any:
    if text in ("False", "True"):
        return int(text == "True")
    if NUMBER.fullmatch(text):
        value = decimal.Decimal(text)
        whole = abs(value) < 1e30 and value == value.to_integral()
        return int(value) if whole else float(f"{value:.6e}")  # as many digits as float32 has
    if parts := INTERVAL.fullmatch(text):
        return parts[1], _meaning(parts[2]), _meaning(parts[3]), parts[4]
    if parts := CLOCK.fullmatch(text):
        days, hours, minutes, seconds = (float(part or 0) for part in parts.groups())
        return datetime.timedelta(days=days, hours=hours, minutes=minutes, seconds=seconds)
    try:
        return datetime.datetime.fromisoformat(text) if DATE.fullmatch(text) else text
    except ValueError:
        return text
