"""The validated settings for a simulation's traffic and signals."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real

from netlmi.bank.data import Bank
from netlmi.errors import InputError
from netlmi.filters.arguments import validate_integer
from netlmi.simulation.scheduling import parse_held_values
from netlmi.spec import parse_spec

TRAFFIC_KINDS = ("uniform", "loss", "bursty", "links")
SIGNAL_KINDS = ("white", "biased", "sinusoidal")
DEFAULT_LOSS = 0.2
DEFAULT_BURST = 5.0
DEFAULT_CYCLE = 50.0
_MAX_SEND_INTERVAL = 10**9  # in periods; keeps timestamps far below the int64 limit


@dataclass(frozen=True, kw_only=True)
class Conditions:
    """The settings of a run. A setting that does not apply to its traffic or signals is None."""

    traffic: str = "uniform"
    loss: float | None = None  # the fraction of the packets that is lost
    burst: float | None = None  # the mean number of consecutive losses
    send_every: int | None = None  # in periods; None if each packet has its own rate
    signals: str = "white"
    cycle: float | None = None  # the length of one cycle of the sinusoids, in periods
    scheduling: dict[str, float] | None = None  # the values of the variables that are held

    def describe_traffic(self, bank: Bank | None = None) -> str:
        """Describe the traffic. The meaning of uniform traffic depends on `bank`'s structure."""
        if self.traffic == "links":
            return "lost as each sensor's loss_probability states, with random delays"
        if self.loss is None and bank is not None and not walks_graph(bank):
            return "random timestamps and delays within each packet's limits"
        if self.loss is None:
            return "uniform over the designed scenarios"
        loss_pattern = f"in bursts of {self.burst:g} on average" if self.burst else "independently"
        interval = "period" if self.send_every == 1 else f"{self.send_every} periods"
        send_rate = f"every {interval}" if self.send_every else "at each packet's own rate"
        return f"sent {send_rate}, {100 * self.loss:.10g}% lost {loss_pattern}, random delays"

    def describe_signals(self) -> str:
        """Describe the noises and disturbances."""
        if self.cycle is None:
            return self.signals
        return f"{self.signals} with a cycle of {self.cycle:g} periods"


def walks_graph(bank: Bank) -> bool:
    """Return whether uniform traffic is a walk in the graph. It has no regular sample instants."""
    return bank.design.stores_gains and bank.deadbands is None


def has_statistical_links(bank: Bank) -> bool:
    """Return whether any sensor of `bank` states a `loss_probability`."""
    return any(sensor.loss_probability is not None for sensor in parse_spec(bank.spec).sensors)


def require_bank(bank: object) -> None:
    """Raise InputError if `bank` is not a Bank, but for example a path or a spec."""
    if not isinstance(bank, Bank):
        raise InputError(f"bank must be a Bank, not a {type(bank).__name__}. Use Bank.load.")


def resolve_conditions(
    bank: Bank,
    *,
    traffic: str | None = None,
    loss: float | None = None,
    burst: float | None = None,
    send_every: int | None = None,
    signals: str | None = None,
    cycle: float | None = None,
    scheduling: Mapping[str, float] | None = None,
) -> Conditions:
    """Validate the settings and fill in defaults. Infer `traffic` and `signals` if omitted."""
    if traffic is None:
        traffic = _infer_traffic_kind(bank, loss=loss, burst=burst, send_every=send_every)
    if signals is None:
        signals = "white" if cycle is None else "sinusoidal"
    _require_one_of(TRAFFIC_KINDS, "traffic", traffic)
    _require_one_of(SIGNAL_KINDS, "signals", signals)

    if traffic == "links" and not has_statistical_links(bank):
        raise InputError("the traffic links needs a sensor that has a loss_probability.")
    if bank.deadbands is not None and send_every is not None:
        raise InputError("send_every does not apply to a bank whose sensors have a deadband.")
    if traffic in ("uniform", "links"):
        _reject_settings(f"{traffic} traffic", loss=loss, send_every=send_every, burst=burst)
    else:
        loss = _parse_number("loss", loss, default=DEFAULT_LOSS)
        if not 0 <= loss < 1:
            raise InputError(f"loss must be a fraction, at least 0 and below 1, not {loss:g}.")
        if send_every is not None:
            send_every = min(
                validate_integer("send_every", send_every, minimum=1), _MAX_SEND_INTERVAL
            )
        elif bank.design.stores_gains and not _has_rates(bank):
            send_every = int(bank.schedule.gaps[0])
        if traffic == "bursty":
            burst = _resolve_burst(burst, loss)
        else:
            _reject_settings("loss traffic", burst=burst)

    if signals == "sinusoidal":
        cycle = _parse_number("cycle", cycle, default=DEFAULT_CYCLE)
        if cycle <= 2:
            raise InputError(f"cycle must be more than 2 periods, but is {cycle:g}.")
    else:
        _reject_settings(f"{signals} signals", cycle=cycle)
    return Conditions(
        traffic=traffic,
        loss=loss,
        burst=burst,
        send_every=send_every,
        signals=signals,
        cycle=cycle,
        scheduling=parse_held_values(bank, scheduling),
    )


def _has_rates(bank: Bank) -> bool:
    return any(sensor.rate for sensor in parse_spec(bank.spec).sensors)


def _infer_traffic_kind(
    bank: Bank, *, loss: float | None, burst: float | None, send_every: int | None
) -> str:
    if burst is not None:
        return "bursty"
    if loss is not None or send_every is not None:
        return "loss"
    return "links" if has_statistical_links(bank) else "uniform"


def _resolve_burst(burst: float | None, loss: float) -> float:
    # At least one packet is delivered between two bursts.
    min_burst = max(1.0, loss / (1 - loss) * (1 - 1e-12))
    burst = _parse_number("burst", burst, default=max(DEFAULT_BURST, min_burst))
    if burst < min_burst:
        raise InputError(f"with a loss of {loss:g}, burst must be at least {min_burst:g}.")
    return burst


def _require_one_of(kinds: tuple[str, ...], name: str, kind: str) -> None:
    if kind not in kinds:
        raise InputError(f"{name} must be one of {', '.join(kinds)}, not {kind!r}.")


def _reject_settings(kind: str, **settings: float | None) -> None:
    for name, value in settings.items():
        if value is not None:
            raise InputError(f"{name} does not apply to {kind}. Omit one of the two settings.")


def _parse_number(name: str, value: object, *, default: float) -> float:
    if value is None:
        return default
    if not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return float(value)
