"""A campaign's goal."""

from collections.abc import Mapping, Sequence

from jaxrom.core.checks import require_choice, require_positive


class Tolerance:
    """Limits by name; or one for the first field and the pressure."""

    def __init__(self, given: float | Mapping[str, float] | None) -> None:
        named = given if isinstance(given, Mapping) else {} if given is None else {"": given}
        self.limits = {name: require_positive("tolerance", x) for name, x in named.items()}

    def _named(self, fields: Sequence[str]) -> Mapping[str, float]:
        if self.limits and "" not in self.limits:
            return self.limits
        names = [fields[0], *(x for x in fields if x.casefold() in ("p", "pressure"))]
        return dict.fromkeys(names, self.limits.get("", 1.0))

    def require_known(self, names: Sequence[str]) -> None:
        """Refuse a limit on what the runs do not have."""
        for name in self.limits.keys() - {""}:
            require_choice("A tolerance's name", name, names)

    def excess(self, errors: Mapping[str, float], fields: Sequence[str]) -> float:
        """The largest error over its limit. A field that does not vary has none."""
        return max(errors.get(name, 0.0) / x for name, x in self._named(fields).items())

    def described(self, every: Sequence[Mapping[str, float]], fields: Sequence[str]) -> str:
        """The worst of some runs' errors."""
        worst = {name: max(x.get(name, 0.0) for x in every) for name in self._named(fields)}
        texts = (f"{k} {100 * x:.2g}%" if k in fields else f"{k} {x:.2g}" for k, x in worst.items())
        return ", ".join(texts)
