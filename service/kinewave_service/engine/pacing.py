"""Tell which bins of a stream that runs in real time are too old to act on. A flat-out replay has none."""

ALL_FRESH = -(2**63)
_LEAST_MESSAGES, _LEAST_NS = 5, 100_000_000
_LULL_NS, _REFILL_NS = 8_000_000, 50_000_000


class Pace:
    """Compares a stream's `until_ns` with the wall clock."""

    def __init__(self) -> None:
        self.is_real_time = False
        self._behind_since: int | None = None
        self._wall_ns = self._until_ns = self._offset_ns = self._messages = self._breaks = 0
        self._since = (0, 0)

    def fall_behind(self, now_ns: int) -> None:
        """Note that the engine was held up, so that the messages which are waiting may be old."""
        self._behind_since = now_ns

    def idle(self, now_ns: int) -> None:
        """Note that no message is waiting. After a lull, any backlog is gone."""
        if self._behind_since and now_ns > max(self._wall_ns + _LULL_NS, self._behind_since + _REFILL_NS):
            self._behind_since = None

    def fresh_from(self, until_ns: int, now_ns: int, oldest_ns: int) -> int:
        """Note a message. Return the earliest end of a bin that is at most `oldest_ns` old."""
        unbroken = 0 <= until_ns - self._until_ns <= oldest_ns and now_ns - self._wall_ns <= oldest_ns
        self._wall_ns, self._until_ns, self._breaks = now_ns, until_ns, 0 if unbroken else self._breaks + 1
        if not unbroken:
            self._since, self._messages = (now_ns, until_ns), 0
            self.is_real_time &= self._breaks < 3
        elif self._messages >= _LEAST_MESSAGES and now_ns - self._since[0] >= _LEAST_NS:
            speed = (until_ns - self._since[1]) / (now_ns - self._since[0])
            if not self._behind_since:
                self.is_real_time = 0.5 < speed < 2
            elif speed < 1.2:  # It is not catching up, so the rig's clock waited too.
                self._behind_since = None
            self._since, self._messages = (now_ns, until_ns), 0
        self._messages += 1
        late_ns = now_ns - until_ns - self._offset_ns if self._behind_since else 0
        if late_ns <= oldest_ns:
            self._behind_since, self._offset_ns = None, now_ns - until_ns
        return until_ns + max(late_ns, 0) - oldest_ns if self.is_real_time else ALL_FRESH
