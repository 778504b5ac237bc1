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
        expected_error: the typical relative L1 error of the first field, if it was estimated.
        trials: each candidate, with its mean leave-one-out error.
        history: the greedy's rounds.
        stopped: why the greedy stopped: "tolerance", "budget" or "candidates".
    """

    choice: str
    expected_error: float | None = None
    trials: tuple[tuple[str, float], ...] = ()
    history: tuple[GreedyStep, ...] = ()
    stopped: str | None = None

    def __str__(self) -> str:
        lines = [f"chosen: {self.choice}"]
        if self.expected_error is not None:
            lines.append(f"expected relative L1 error: {self.expected_error:.2g}")
        lines += [f"  leave-one-out {error:8.2e}  {name}" for name, error in self.trials]
        if self.stopped:
            lines.append(
                f"greedy: {len(self.history)} members, worst score {self.history[-1].worst:.2g}, "
                f"stopped on {self.stopped}"
            )
        return "\n".join(lines)
