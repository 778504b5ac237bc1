"""What training chose, and why."""

import dataclasses
import math

# A ROM hardly reduces if its error is above this, and above this share of plain interpolation's.
_POOR, _OF_PLAIN = 0.01, 1 / 3
REMEDIES = (
    "Narrow the box or split it, declare a parameter that spans decades as jaxrom.Log, or let "
    "sweep(..., tolerance=) call the full model where it must."
)


@dataclasses.dataclass(frozen=True)
class GreedyStep:
    """One round of the greedy: the run that was added, and the worst score after it."""

    member: tuple[float, ...]
    worst: float


@dataclasses.dataclass(frozen=True)
class Score:
    """The median and the worst of one error, for the ROM and for plain interpolation."""

    name: str
    rom: tuple[float, float]
    plain: tuple[float, float]

    def described(self) -> str:
        """The four figures in words."""
        return "{:.3g} / {:.3g} (plain interpolation {:.3g} / {:.3g})".format(
            *self.rom, *self.plain
        )


@dataclasses.dataclass(frozen=True)
class Report:
    """A trained ROM's account of itself; print it.

    Attributes:
        choice: the space and the way its coefficients are found.
        expected_error: the median relative L1 error of the first field, at runs that were left
            out. The whole ROM has smaller gaps, and usually does better.
        trials: each candidate, with its mean error at those runs.
        history: the greedy's rounds.
        stopped: why the greedy or the campaign stopped: "tolerance", "budget", "candidates" or
            "stalled".
        worst_error: the largest of those errors.
        worst_point: the run at which it was found.
        training_seconds: all of `train`, with its full solves and compilation.
        solve_seconds: one full solve in a sweep, as timed on the runs.
        scores: at the runs that were left out, each field's L2 error over its variation; and
            where the runs' solver reports a wall, that of its pressure, and the loads' errors.
    """

    choice: str
    expected_error: float | None = None
    trials: tuple[tuple[str, float], ...] = ()
    history: tuple[GreedyStep, ...] = ()
    stopped: str | None = None
    worst_error: float | None = None
    worst_point: tuple[float, ...] | None = None
    # A report is part of a compiled program's key, and times differ from run to run.
    training_seconds: float | None = dataclasses.field(default=None, compare=False)
    solve_seconds: float | None = dataclasses.field(default=None, compare=False)
    scores: tuple[Score, ...] = ()

    @property
    def payback(self) -> int | None:
        """The queries that would repay the training if they were free."""
        if self.training_seconds is None or not self.solve_seconds:
            return None
        return math.ceil(self.training_seconds / self.solve_seconds)

    def _hardly_reduces(self) -> bool:
        plain = [error for name, error in self.trials if name.startswith("plain")]
        error = self.expected_error or 0
        return bool(plain) and error > max(_POOR, _OF_PLAIN * min(plain))

    def __str__(self) -> str:
        lines = [f"chosen: {self.choice}"]
        if self.scores:
            lines.append("errors at runs left out, median / worst; % is of the field's variation:")
            lines += [f"  {row.name}: {row.described()}" for row in self.scores]
            if "aligned" in self.choice or "kriging" in self.choice:
                lines.append(
                    "  Alignment and kriging's lengths did see those runs; validate on others."
                )
        if self.expected_error is not None:
            lines.append(f"expected relative L1 error: {self.expected_error:.2g}")
        if self.worst_point is not None:
            where = ", ".join(f"{value:.4g}" for value in self.worst_point)
            lines.append(f"worst in cross-validation: {self.worst_error:.2g}, at ({where})")
        lines += [f"  cross-validated {error:8.2e}  {name}" for name, error in self.trials]
        if self.payback is not None:
            lines.append(
                f"training took {self.training_seconds:.3g} s, which at least {self.payback:,} "
                "queries will repay"
            )
        if self._hardly_reduces():
            lines.append(f"These members hardly reduce this problem: add more. {REMEDIES}")
        if self.stopped and not self.history:
            lines.append(f"the campaign stopped on {self.stopped}")
        elif self.stopped:
            lines.append(
                f"greedy: {len(self.history)} members, worst score {self.history[-1].worst:.2g}, "
                f"stopped on {self.stopped}"
            )
        return "\n".join(lines)
