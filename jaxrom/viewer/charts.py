"""Small charts, as the paths and ticks of an SVG picture."""

from collections.abc import Sequence

import numpy as np

WIDTH, HEIGHT = 480, 280
_LEFT, _RIGHT, _TOP, _BOTTOM = 62, WIDTH - 12, 12, HEIGHT - 40


class Chart:
    """Its axes span some values; one whose name is None has no scale.

    Each mark is a path and a class of the page's style.
    """

    def __init__(
        self, x: np.ndarray, y: np.ndarray, names: Sequence[str | None], flip: bool = False
    ) -> None:
        self.ends = [self._ends(own) for own in (x, y)]
        self.pixels = (_LEFT, _RIGHT), (_TOP, _BOTTOM) if flip else (_BOTTOM, _TOP)
        self.names, self.marks = names, list[dict[str, str]]()

    @staticmethod
    def _ends(values: np.ndarray) -> tuple[float, float]:
        known = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
        margin = 0.04 * (np.ptp(known) or np.abs(known).max() or 1)
        return float(known.min() - margin), float(known.max() + margin)

    def _at(self, axis: int, values: np.ndarray) -> np.ndarray:
        return np.interp(values, self.ends[axis], self.pixels[axis]).round(1)

    def add(self, x: np.ndarray, y: np.ndarray, kind: str, joined: bool = True) -> "Chart":
        """A line that NaN interrupts, or dots."""
        x, y = self._at(0, x), self._at(1, y)
        drawn = np.isfinite(x + y)
        steps = np.where(joined & np.r_[False, drawn[:-1]], "L", "M")
        parts = zip(steps[drawn], x[drawn].tolist(), y[drawn].tolist(), strict=True)
        self.marks.append({"path": "".join(f"{s}{a} {b}h0" for s, a, b in parts), "kind": kind})
        return self

    def content(self) -> dict[str, list]:
        """For the page."""
        from matplotlib.ticker import MaxNLocator

        texts, rules = [], []
        for axis, (low, high) in enumerate(self.ends):
            if self.names[axis] is None:
                continue
            ticks = np.array([x for x in MaxNLocator(5).tick_values(low, high) if low <= x <= high])
            for tick, at in zip(ticks, self._at(axis, ticks).tolist(), strict=True):
                place = (_LEFT - 6, at + 4, "end") if axis else (at, _BOTTOM + 16, "middle")
                texts.append([*place, f"{round(tick, 12):.5g}"])
                rules.append(f"M{_LEFT} {at}H{_RIGHT}" if axis else f"M{at} {_TOP}V{_BOTTOM}")
        texts += [
            [_RIGHT, HEIGHT - 6, "end", self.names[0]],
            [_LEFT + 6, _TOP + 12, "start", self.names[1] or ""],
        ]
        return {"marks": [{"path": "".join(rules), "kind": "rule"}, *self.marks], "texts": texts}
