"""The dataclasses of a validated spec, with defaults applied and matrices in their full shape."""

from dataclasses import dataclass, field
from typing import Any, Literal, override

import numpy as np
from numpy.typing import NDArray

from netlmi.core.links import DEFAULT_OUTAGE_PROBABILITY
from netlmi.errors import InputError

type Matrix = NDArray[np.float64]
type SensorSets = tuple[tuple[str, ...], ...]
type Correlation = tuple[tuple[str, float], ...]  # other sensors, each with a coefficient

BIAS_SUFFIX = "_bias"  # appended to a sensor's name to name its bias state
_MAX_REPR_NAMES = 6  # `repr` prints only the length of a longer list


@dataclass(frozen=True, eq=False)
class Plant:
    """The plant x⁺ = A x + B u + Bw w, or its continuous form, as written and not yet sampled.

    Attributes
    ----------
    A : ndarray, shape (n, n)
        The state matrix.
    B : ndarray, shape (n, inputs)
        The input matrix, with a column for each of `Spec.inputs`, possibly none. A bank holds the
        columns of the known inputs as `model.Bu`; its `model.B` is the disturbance matrix.
    Bw : ndarray, shape (n, q)
        The disturbance matrix.
    disturbance_rms : ndarray, shape (q,)
        The RMS of each entry of w. With `Q` or `Qc`, that of its mean over a period.
    continuous : bool
        Whether the matrices give dx/dt.
    period : float or None
        The sampling period in seconds. A continuous plant always has one.
    states : tuple of str
        The states' names.
    Q : ndarray of shape (q, q), or None
        The covariance of w in one period, unless it is diagonal.
    Qc : ndarray of shape (q, q), or None
        The spectral density of a continuous, white w.
    initial_error : ndarray or None
        A bound on the error of the initial estimate: one entry for all the states, or one for each
        state and estimated input, optionally followed by one for each sensor's bias.
    """

    A: Matrix
    B: Matrix
    Bw: Matrix
    disturbance_rms: Matrix
    continuous: bool
    period: float | None
    states: tuple[str, ...]
    Q: Matrix | None = None
    Qc: Matrix | None = None
    initial_error: Matrix | None = None


@dataclass(frozen=True)
class Input:
    """One input of the plant: known to the estimator, or estimated as a random walk.

    Attributes
    ----------
    name : str
        Its name in logs and in the runtime.
    rate_rms : float or None
        The RMS of an estimated input's change in one period; None for a known input.
    delay : float
        The dead time of a known input, in periods. It is an integer for a discrete plant.
    valid : (float, float) or None
        The saturation limits of a known input. An open end is infinite.
    """

    name: str
    rate_rms: float | None
    delay: float = 0.0
    valid: tuple[float, float] | None = None


@dataclass(frozen=True, eq=False)
class Outputs:
    """The estimated signals y = C x + D u, whose error is bounded.

    Attributes
    ----------
    C : ndarray, shape (outputs, n)
        The output matrix.
    D : ndarray, shape (outputs, inputs)
        The direct feedthrough.
    names : tuple of str
        The outputs' names.
    offset : ndarray of shape (outputs,), or None
        A constant that is added to each output.
    """

    C: Matrix
    D: Matrix
    names: tuple[str, ...]
    offset: Matrix | None = None


@dataclass(frozen=True)
class Bias:
    """A sensor's error that drifts slowly: a first-order Gauss–Markov process.

    Attributes
    ----------
    rms : float
        Its stationary RMS, in the sensor's unit.
    time_constant : float
        The number of periods in which its autocorrelation falls to 1/e.
    """

    rms: float
    time_constant: float


@dataclass(frozen=True, eq=False)
class Sensor:
    """One scalar measurement, C x + D u + v. An entry with several axes makes one for each.

    Attributes
    ----------
    name : str
        Its name in logs and in the runtime: NAME, or NAME_AXIS.
    C : ndarray, shape (n,)
        The measurement row.
    D : ndarray, shape (inputs,)
        The direct feedthrough.
    noise_rms : float
        The RMS of v; 0 for a noise-free sensor.
    delays : tuple of int
        The ages in periods that a sample may have on arrival, ascending. All the sensors of a
        packet have the same.
    max_silence : int or None
        The maximum number of periods between two uses of the sensor. With a `rate`, it is derived
        from `rate`, `max_lost` and `delays`.
    bias : Bias or None
        A drifting error, which is estimated as one more state.
    offset : float or None
        A constant in the reading.
    angle : {"radians", "degrees"} or None
        The unit of a reading that wraps around after one revolution.
    clock_offset : float or None
        The seconds to add to its timestamps in a log.
    wrap : float or None
        Instead of `angle`: the period at which the reading wraps around.
    valid : (float, float) or None
        The lowest and the highest valid reading, offset included. An open end is infinite.
    max_repeats : int or None
        The maximum number of consecutive repeats of a reading before it is dropped.
    rate : float or None
        The minimum sampling rate in hertz.
    max_lost : int or None
        With a `rate`: the maximum number of consecutive lost samples. With a `loss_probability`,
        it is derived from the link and `DesignOptions.outage_probability`.
    clock_drift : float or None
        The seconds to add to its timestamps for each second since the log's first row.
    correlation : tuple of (str, float), or None
        The earlier sensors of its packet that its noise is correlated with, each with the
        correlation coefficient.
    loss_probability : float or None
        With a `rate`: the fraction of its packets that the link loses.
    mean_burst_length : float or None
        The mean number of consecutive losses; None if losses are independent.
    deadband : float or None
        The largest change of the reading that the sensor does not send. `noise_rms` excludes it.
    heartbeat : float or None
        With a `deadband`: the maximum number of periods between two messages.
    cost : float or None
        The cost of one sample in a rate budget; None means 1.
    max_rate : float or None
        The highest rate in hertz that a rate budget may assign; None means the loop's.
    """

    name: str
    C: Matrix
    D: Matrix
    noise_rms: float
    delays: tuple[int, ...]
    max_silence: int | None
    bias: Bias | None = None
    offset: float | None = None
    angle: Literal["radians", "degrees"] | None = None
    clock_offset: float | None = None
    wrap: float | None = None
    valid: tuple[float, float] | None = None
    max_repeats: int | None = None
    rate: float | None = None
    max_lost: int | None = None
    clock_drift: float | None = None
    correlation: Correlation | None = None
    loss_probability: float | None = None
    mean_burst_length: float | None = None
    deadband: float | None = None
    heartbeat: float | None = None
    cost: float | None = None
    max_rate: float | None = None


@dataclass(frozen=True)
class Network:
    """The allowed intervals between updates, and the sensors that an update may contain.

    Attributes
    ----------
    gaps : tuple of int
        The periods that may pass between two updates, ascending.
    packets : tuple of tuple of str
        The sets of sensors that are sent in one packet. Every sensor is in exactly one.
    patterns : {"any", "all", "detectable"} or tuple of tuple of str
        The sets of sensors that an update may contain. Each is a union of packets.
    gaps_implied : bool
        Whether the spec gives no gaps, so that they range from 1 to the smallest `max_silence`.
    """

    gaps: tuple[int, ...]
    packets: SensorSets
    patterns: Literal["any", "all", "detectable"] | SensorSets
    gaps_implied: bool = False


@dataclass(frozen=True)
class DesignOptions:
    """The section `design`: the kind of estimator, and how it is found.

    Attributes
    ----------
    gains : {"scheduled", "constant", "linear", "quadratic"}
        A gain for each scenario, or a polynomial in the gap and the delays.
    group_by : tuple of {"gap", "pattern", "delays"}
        The attributes that group the scenarios, each with its own coefficients.
    lyapunov : {"auto", "polyquadratic", "common"}
        Whether scenarios may have Lyapunov matrices of their own.
    criterion : {"guaranteed", "published", "variance"}
        What is minimised: the H∞ bound `rms`, the paper's index, or the covariance bound `std`.
    structure : {"auto", "backcast", "delay-line", "horizon"}
        How the estimator uses a late sample.
    tolerance : float
        The optimality gap, as a fraction, at which the search may stop.
    solver : str
        "auto", "structured", or the name of a cvxpy solver for SDPs.
    time_limit : float or None
        The seconds after which the best verified design is kept.
    max_rms : float or None
        With the criterion "variance": the largest `rms` that is allowed.
    settling_time : float or None
        The number of periods in which an initial error must decay by a factor of 100.
    max_rms_ratio : float or None
        The cap on `rms` as a multiple of the lowest possible `rms`: 1.2 for `max_rms: 120%`.
        At most one of `max_rms` and `max_rms_ratio` is set.
    outage_probability : float
        The allowed probability that some packet with a `loss_probability` is beyond its `max_lost`.
    """

    gains: Literal["scheduled", "constant", "linear", "quadratic"] = "scheduled"
    group_by: tuple[Literal["gap", "pattern", "delays"], ...] = ()
    lyapunov: Literal["auto", "polyquadratic", "common"] = "auto"
    criterion: Literal["guaranteed", "published", "variance"] = "guaranteed"
    structure: Literal["auto", "backcast", "delay-line", "horizon"] = "auto"
    tolerance: float = 0.005
    solver: str = "auto"
    time_limit: float | None = None
    max_rms: float | None = None
    settling_time: float | None = None
    max_rms_ratio: float | None = None
    outage_probability: float = DEFAULT_OUTAGE_PROBABILITY

    def __post_init__(self) -> None:
        if self.max_rms is not None and self.max_rms_ratio is not None:
            raise InputError(
                f"max_rms ({self.max_rms:g}) and max_rms_ratio ({self.max_rms_ratio:g}) are "
                "mutually exclusive. Set one of them to None."
            )


@dataclass(frozen=True, eq=False)
class Stochastic:
    """The section for the stochastic filters. It has no effect on a design's gains or bounds.

    Attributes
    ----------
    initial_mean : ndarray or None
        The mean of the first state: of the plant's states, then of the estimated inputs. The
        runtime starts from it too.
    initial_covariance : ndarray or None
        Its covariance.
    delay_probabilities : tuple of float, or None
        The probabilities of the delays 0, 1, 2, …
    loss_probability : float
        The probability that a packet never arrives.
    """

    initial_mean: Matrix | None = None
    initial_covariance: Matrix | None = None
    delay_probabilities: tuple[float, ...] | None = None
    loss_probability: float = 0.0


@dataclass(frozen=True, eq=False)
class UncertainMatrix:
    """The value of a key that depends on tolerances or on scheduling variables.

    Attributes
    ----------
    formula : str
        The value, in the names of `ParameterTolerances.definitions`.
    nominal, low, high : ndarray, two-dimensional
        Each entry at the parameters' midpoints, and its bounds over their ranges.
    """

    formula: str
    nominal: Matrix
    low: Matrix
    high: Matrix


@dataclass(frozen=True, eq=False)
class ParameterTolerances:
    """The parameters that have a tolerance, and the matrices that depend on them.

    Attributes
    ----------
    ranges : dict of str to (float, float)
        The lowest and the highest value of each such parameter.
    middles : dict of str to float
        The midpoint of each range. It is the nominal value, which the estimator uses.
    definitions : dict of str to str
        The text of those parameters, and of the others that depend on them.
    matrices : dict of tuple of str to UncertainMatrix
        The matrices by key path, such as ("plant", "A") or ("sensors", "gps_x", "C").
    """

    ranges: dict[str, tuple[float, float]]
    middles: dict[str, float]
    definitions: dict[str, str]
    matrices: dict[tuple[str, ...], UncertainMatrix]


@dataclass(frozen=True)
class SchedulingVariable:
    """A variable that is measured in every period, and on which the matrices depend.

    Attributes
    ----------
    name : str
        Its name in formulas, in logs and in the runtime.
    range : (float, float)
        The limits within which the model is tabulated.
    design_range : (float, float)
        The limits within which the bounds are proved.
    """

    name: str
    range: tuple[float, float]
    design_range: tuple[float, float]

    @property
    def centre(self) -> float:
        """The centre of `design_range`, at which the spec's matrices are evaluated."""
        return (self.design_range[0] + self.design_range[1]) / 2


@dataclass(frozen=True, eq=False)
class ScheduledFormulas:
    """The parameters and matrices that depend on the scheduling variables.

    Attributes
    ----------
    definitions : dict of str to str
        The formula of each such parameter.
    matrices : dict of tuple of str to UncertainMatrix
        The matrices by key path. Their values are those at the centre of the design range.
    """

    definitions: dict[str, str]
    matrices: dict[tuple[str, ...], UncertainMatrix]


@dataclass(frozen=True, eq=False, repr=False)
class Spec:
    """A plant, its sensors, their network and the design's settings, all validated.

    `load_spec` and `build_spec` make one, and `netlmi.design` turns it into a gain bank.

    Attributes
    ----------
    name : str
        The name of the bank that is designed from it.
    plant : Plant
        The linear model.
    inputs : tuple of Input
        The inputs, in the order of the columns of `plant.B`.
    outputs : Outputs
        The signals whose error is bounded.
    sensors : tuple of Sensor
        The scalar measurements.
    network : Network
        The traffic to design for.
    design : DesignOptions
        The kind of estimator.
    stochastic : Stochastic
        The additional settings of the stochastic filters.
    warnings : tuple of str
        A message for each value that is valid, but probably unintended.
    written : dict or None
        The keys as they were given, if they have parameters, axes or times with units. A sweep
        re-evaluates them.
    tolerances : ParameterTolerances or None
        The allowed deviation of the true plant from the nominal one in the sections above.
    envelope : dict of str to float
        The largest magnitude of some states and inputs, by name.
    scheduling : tuple of SchedulingVariable
        The measured variables on which the matrices depend. The sections above hold the matrices
        at the centre of the design range, and `fix_scheduling` evaluates them elsewhere.
    formulas : ScheduledFormulas or None
        How the matrices depend on `scheduling`.

    Examples
    --------
    >>> import netlmi
    >>> spec = netlmi.load_spec("configs/starter.yaml")
    >>> [(sensor.name, sensor.delays) for sensor in spec.sensors]
    [('camera', (1, 2, 3)), ('beacon', (0, 1))]
    """

    name: str
    plant: Plant
    inputs: tuple[Input, ...]
    outputs: Outputs
    sensors: tuple[Sensor, ...]
    network: Network
    design: DesignOptions
    stochastic: Stochastic
    warnings: tuple[str, ...] = ()
    written: dict[str, Any] | None = None
    tolerances: ParameterTolerances | None = None
    envelope: dict[str, float] = field(default_factory=dict)
    scheduling: tuple[SchedulingVariable, ...] = ()
    formulas: ScheduledFormulas | None = None

    @override
    def __repr__(self) -> str:
        plant = self.plant
        parts = ["continuous" if plant.continuous else "discrete"]
        if plant.period:
            parts.append(f"period {plant.period:g} s")
        groups = {
            "states": plant.states,
            "inputs": [plant_input.name for plant_input in self.inputs],
            "sensors": [sensor.name for sensor in self.sensors],
            "scheduling": [variable.name for variable in self.scheduling],
        }
        for label, names in groups.items():
            if len(names) > _MAX_REPR_NAMES:
                parts.append(f"{len(names)} {label}")
            elif names:
                parts.append(f"{label} [{', '.join(names)}]")
        return f"<Spec {self.name!r}: {', '.join(parts)}>"
