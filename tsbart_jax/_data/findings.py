"""What reading the data found: lines for the summary, and flags for the checks that follow."""

from dataclasses import dataclass, field
from enum import StrEnum


class Flag(StrEnum):
    """Files hold these values."""

    WEIGHTED = "weighted"  # are the rows, unequally
    ODD_WEIGHTS = "odd weights"
    FAR_RESPONSES = "far responses"
    REUSED_LABELS = "reused labels"  # of groups
    SKEWED = "skewed"  # are a linear fit's residuals
    PILED = "piled"  # are most responses, on the lowest or the highest value
    COUNTS = "counts"  # is what the response looks like
    FIXED = "fixed"  # is the response, at some value of the target


@dataclass
class Findings:
    """No code reads `facts`, so they can be reworded freely."""

    facts: dict[str, str] = field(default_factory=dict)
    flags: list[str] = field(default_factory=list)

    def add(self, flag: Flag, name: str, fact: str) -> None:
        """Raise a flag, and say so in the summary."""
        self.flags.append(flag.value)
        self.facts[name] = fact
