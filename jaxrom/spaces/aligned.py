"""What aligned spaces share: members are moved into line before they are added."""

from typing import ClassVar

from jaxrom.spaces.dictionary import AbstractView


class AlignedDictionary(AbstractView):
    """A dictionary with a map X_j for each member, from `jaxrom.align` or `jaxrom.train`.

    The trial state has the values sum q_j w_j(X_j(s)) at the positions sum q_j X_j(s), so it has
    one sharp shock, and it equals member j when q is the j-th unit vector. q must sum to 1.
    """

    linear: ClassVar[bool] = False
