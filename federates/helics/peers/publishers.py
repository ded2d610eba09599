"""Notices one publisher leaving while others go on. Its last values would stand for ever."""

from dataclasses import dataclass, field

from ...link import FederationError, clock_time
from ..values import Subscription
from .guest import Guest


@dataclass(eq=False)
class _Publisher:
    heard_s: float  # the decision time of its last value
    period_s: float  # the longest that it is known to stay silent
    topics: set[Subscription] = field(default_factory=set)
    # Whether it has left values for later, once it has gone. None while that is not known.
    ran_ahead: bool | None = None


class Publishers:
    """Each may stay silent for `period_s`, or for as long as it has before, without being missed.

    So peers of different periods can end together.
    """

    def __init__(self, guest: Guest, start_s: float, period_s: float) -> None:
        self._guest, self._sources = guest, guest.sources
        self._each = {number: _Publisher(start_s, period_s) for number in guest.sources.all}
        for topic, numbers in zip(guest.subscriptions, guest.sources.of_inputs, strict=True):
            for number in numbers:
                self._each[number].topics.add(topic)
        self._watched: _Publisher | None = None

    def ended(self, time_s: float) -> bool:
        """Whether all have left and their values are used. Raises if only some have.

        Call it at each decision time, before the topics are read.
        """
        watched, self._watched = self._watched, None
        if watched is not None:
            watched.ran_ahead = not self._sources.used_up()
            self._guest.watch(self._guest.subscriptions)
        heard, overdue = False, set()
        for number, one in self._each.items():
            if any(topic.updated for topic in one.topics):
                heard, one.ran_ahead = True, None
                one.period_s, one.heard_s = max(one.period_s, time_s - one.heard_s), time_s
            elif time_s - one.heard_s > one.period_s + 1e-6 and not one.ran_ahead:
                overdue.add(number)
        if not heard and watched is None and self._sources.left():
            return True
        if overdue and len(self._each) > 1:
            self._miss(overdue, heard, watched is None)
        return False

    def _miss(self, overdue: set[int], heard: bool, sees_all: bool) -> None:
        gone = self._sources.gone()
        for number in sorted(overdue & gone):
            one = self._each[number]
            if one.ran_ahead is False or (sees_all and self._sources.used_up()):
                if heard or gone != self._sources.all:
                    raise self._left(number)
            elif self._watched is None:  # HELICS does not say whose values wait, so ask for each
                self._watched = one
                self._guest.watch(one.topics)

    def _left(self, number: int) -> FederationError:
        one, name = self._each[number], self._sources.names().get(number)
        key = min(topic.key for topic in one.topics)
        return FederationError(
            f"The peer {name!r}, which publishes {key!r}, left the federation before"
            f" the others, and has given no value since {clock_time(one.heard_s)}. Look at its log."
            " If its last values are meant to stand, have it publish them again at the end."
        )
