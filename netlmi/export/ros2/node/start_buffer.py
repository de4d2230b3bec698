"""The readings that arrive while the node waits for its scheduling variables."""

from collections import deque

from netlmi.export.ros2.node.live_run import Arrival, RunOptions

_MAX_ARRIVALS = 10_000  # reached only while simulated time is paused


class StartBuffer:
    """Selects the readings that start a run, by the rules of `netlmi run`.

    The run starts at the first arrival at which every scheduling variable has a value. Earlier
    samples are discarded, unless the option `start` is set and they are recent.
    """

    def __init__(self, options: RunOptions) -> None:
        self._description = options.library.description
        self._timeout = options.scheduling_timeout
        self._max_age = 0 if options.start is None else self._timeout
        self._arrivals: deque[Arrival] = deque()
        self._held_values: dict[int, Arrival] = {}  # of known inputs and variables, by signal

    def add_arrival(self, arrival: Arrival) -> None:
        """Store `arrival`, and discard what has expired by its time."""
        arrivals = self._arrivals
        arrivals.append(arrival)
        while arrival.time - arrivals[0].time > self._max_age or len(arrivals) > _MAX_ARRIVALS:
            oldest = arrivals.popleft()
            if oldest.signal >= len(self._description.sensors):
                self._held_values[oldest.signal] = oldest
        for signal in self._description.scheduling_signals:
            if arrival.time - self._held_values.get(signal, arrival).time > self._timeout:
                del self._held_values[signal]

    def list_missing_variables(self) -> list[str]:
        """Return the scheduling variables that have no stored value."""
        stored_signals = {arrival.signal for arrival in self._arrivals} | self._held_values.keys()
        return [
            self._description.signals[signal]
            for signal in self._description.scheduling_signals
            if signal not in stored_signals
        ]

    def take_arrivals(self) -> tuple[list[Arrival], dict[int, Arrival]]:
        """Empty the buffer. Return the run's first arrivals, and the values held before them."""
        result = list(self._arrivals), dict(self._held_values)
        self.clear()
        return result

    def clear(self) -> None:
        """Discard all readings."""
        self._arrivals.clear()
        self._held_values.clear()
