"""Numbers in the names of files. Sorting and parameters read them alike."""

import re
from collections.abc import Sequence
from typing import TypeVar

Named = TypeVar("Named")
_UNSIGNED = r"\d+(?:[.p]\d+)?(?:e[-+]?\d+)?"
VALUE = re.compile(rf"-?{_UNSIGNED}", re.IGNORECASE)
PAIR = re.compile(rf"([^\W\d_]+)[_=]?({VALUE.pattern})", re.IGNORECASE)
_GOES_ON = re.compile(r"[_,]\d+(?![^\W_])")


def _value(text: str) -> float:
    return float(text.lower().replace("p", "."))


def in_order(items: Sequence[Named]) -> list[Named]:
    """Natural order: run2 before run10, M0p75 before M0p8, and aoa-4 before aoa0.

    A hyphen that all names have in the same place only separates, as in run-1 and run-2.
    """
    split = [re.split(rf"(-?)({_UNSIGNED})", str(item).casefold()) for item in items]
    unsigned = {(i, own[i]) for own in split for i in range(0, len(own) - 1, 3) if not own[i + 1]}

    def key(own: list[str]) -> list[tuple[str, float]]:
        found = []
        for i in range(0, len(own) - 1, 3):
            signed = own[i].endswith(("_", "=", " ")) or (i, own[i]) in unsigned
            found.append((own[i], _value(own[i + 1] * signed + own[i + 2])))
        return [*found, (own[-1], float("-inf"))]

    return [
        item for _, item in sorted(zip(map(key, split), items, strict=True), key=lambda x: x[0])
    ]


def value_in(name: str, parameter: str, strict: bool = True) -> float | None:
    """The number after a parameter's name. If it has two readings, an error or None."""
    spelt = rf"(?<![^\W\d_]){re.escape(parameter)}[_= ]?({VALUE.pattern})"
    if (found := re.search(spelt, name, re.IGNORECASE)) is None:
        return None
    if found[1].lstrip("-").isdecimal() and (more := _GOES_ON.match(name, found.end())):
        if strict:
            raise ValueError(
                f"In {name}, {parameter} may be {found[1]} or {found[1]}.{more[0][1:]}. Write it "
                "with a point, or give a table."
            )
        return None
    return _value(found[1])


def run_numbers(names: Sequence[str]) -> list[int] | None:
    """The last number that differs between all names, if there is one."""
    numbers = [list(map(int, re.findall(r"\d+", name)))[::-1] for name in names]
    columns = (list(own) for own in zip(*numbers, strict=False))
    return next((own for own in columns if len(set(own)) == len(own)), None)
