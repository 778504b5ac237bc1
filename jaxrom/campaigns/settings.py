"""The numbers that steer a campaign."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Steering:
    """Each has its reason beside it."""

    most_workers: int = 4
    """By default. Larger batches learn less from each other, and solvers use threads too."""
    growth: float = 0.2
    """Each round adds this share of the runs, so that trainings stay few."""
    witnesses: int = 5
    """Unseen runs that must meet a tolerance. They lie where errors were expected to be largest."""
    hope: float = 1.5
    """A fit to the law is tried again once its last gain promises this many times the tolerance."""
    patience: float = 10.0
    """Times the longest finished run, after which another is taken to hang."""
    least_patience: float = 60.0
    """Seconds, for runs whose time is mostly that of a busy machine."""
    attempts: int = 4
    """At a run that its executor loses."""
    digits: int = 6
    """Of a parameter's range, so that files with six digits hold its value."""
    exploring: float = 0.5
    """The share of a design's budget that is spread over the box."""
    regrowth: float = 1.5
    """A design's ROM is trained again on so many times its runs. In between it is corrected."""
    settled: float = 2e-4
    """Of the box: an optimum this near a run is that run. Kriging cannot tell nearer ones apart."""


CAMPAIGN = Steering()
