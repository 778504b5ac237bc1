"""What training chose, and why."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class GreedyStep:
    """One round of the greedy: the member that was added, and the worst score after it."""

    member: tuple[float, ...]
    worst: float


@dataclasses.dataclass(frozen=True)
class Report:
    """A trained ROM's account of itself; print it.

    Attributes:
        choice: the space and the way its coefficients are found.
        expected_error: the median relative L1 error of the first field, at members that were left
            out. The whole ROM has smaller gaps, and usually does better.
        trials: each candidate, with its mean error at those members.
        history: the greedy's rounds.
        stopped: why the greedy stopped: "tolerance", "budget" or "candidates".
        worst_error: the largest of those errors.
        worst_point: the member at which it was found.
    """

    choice: str
    expected_error: float | None = None
    trials: tuple[tuple[str, float], ...] = ()
    history: tuple[GreedyStep, ...] = ()
    stopped: str | None = None
    worst_error: float | None = None
    worst_point: tuple[float, ...] | None = None

    def __str__(self) -> str:
        lines = [f"chosen: {self.choice}"]
        if self.expected_error is not None:
            lines.append(f"expected relative L1 error: {self.expected_error:.2g}")
        if self.worst_point is not None:
            where = ", ".join(f"{value:.4g}" for value in self.worst_point)
            lines.append(f"worst in cross-validation: {self.worst_error:.2g}, at ({where})")
        lines += [f"  cross-validated {error:8.2e}  {name}" for name, error in self.trials]
        if self.stopped:
            lines.append(
                f"greedy: {len(self.history)} members, worst score {self.history[-1].worst:.2g}, "
                f"stopped on {self.stopped}"
            )
        return "\n".join(lines)
