"""The contents of a gain bank, and its main metrics."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

from netlmi.bank.design import Design, GraphDesign, HorizonDesign
from netlmi.bank.parts import BankPart
from netlmi.bank.parts.deadbands import Deadbands
from netlmi.bank.parts.frame import Frame
from netlmi.bank.parts.gains import Gains
from netlmi.bank.parts.horizon import GridProof, Horizon
from netlmi.bank.parts.model import Model
from netlmi.bank.parts.proofs import Certificate, Quotient, Settling, Trade, Variance
from netlmi.bank.parts.schedule import PacketSchedule
from netlmi.bank.parts.scheduling import Scheduling
from netlmi.bank.parts.tolerances import Tolerances, build_robust_model


@dataclass(frozen=True, eq=False, repr=False)
class Record(BankPart):
    """The parts of a bank. Its subclass `Bank` documents them, and adds file I/O and display."""

    name: str
    model: Model
    design: Design
    spec: str
    quotient: Quotient | None = None
    frame: Frame | None = None
    tolerances: Tolerances | None = None
    scheduling: Scheduling | None = None
    deadbands: Deadbands | None = None

    def __post_init__(self) -> None:
        """Complete the frame, whose default shapes depend on the model's known inputs."""
        if self.frame is not None:
            object.__setattr__(self, "frame", self.frame.completed(self.model))

    def replace_parts(self, **parts: Any) -> Self:
        """Return a copy in which `parts` are replaced. The copy is not verified.

        Parameters
        ----------
        **parts
            The new values, by the names of the attributes of the bank or of its `design`.

        Returns
        -------
        Bank
            The copy.
        """
        design_parts = {name: parts.pop(name) for name in vars(self.design) if name in parts}
        return replace(self, design=replace(self.design, **design_parts), **parts)

    @property
    def graph_design(self) -> GraphDesign:
        """The `design`, which must be a `GraphDesign`. Otherwise this raises AttributeError."""
        if not isinstance(self.design, GraphDesign):
            raise AttributeError("a bank with the structure horizon has no graph and no gains")
        return self.design

    @property
    def horizon_design(self) -> HorizonDesign:
        """The `design`, which must be a `HorizonDesign`. Otherwise this raises AttributeError."""
        if not isinstance(self.design, HorizonDesign):
            raise AttributeError(f"a bank with the structure {self.model.structure} has no horizon")
        return self.design

    @property
    def schedule(self) -> PacketSchedule:
        """The designed traffic. A `GraphDesign` has a `Schedule`, which lists the scenarios."""
        return self.design.schedule

    @property
    def certificate(self) -> Certificate:
        """The proof of `rms`."""
        return self.design.certificate

    @property
    def variance(self) -> Variance | None:
        """The proof of `std`, if the criterion is "variance"."""
        return self.design.variance

    @property
    def gains(self) -> Gains:
        """The gain for each scenario. Only a `GraphDesign` has this attribute."""
        return self.graph_design.gains

    @property
    def horizon(self) -> Horizon | None:
        """The timers and their Lyapunov matrices, if the structure is "horizon"."""
        return self.design.horizon if isinstance(self.design, HorizonDesign) else None

    @property
    def grid_proof(self) -> GridProof | None:
        """The proof between the grid points, if the plant has scheduling variables."""
        return self.design.grid_proof if isinstance(self.design, HorizonDesign) else None

    @property
    def settling(self) -> Settling | None:
        """The proof of `settling_periods`, if the design has one."""
        return self.design.settling if isinstance(self.design, GraphDesign) else None

    @property
    def trade(self) -> Trade | None:
        """The designs that were tried for `max_rms`, if the spec has that key."""
        return self.design.trade if isinstance(self.design, GraphDesign) else None

    @property
    def robust_model(self) -> Model:
        """The model that `rms` is proved for: with the channels and noises of the `tolerances`.

        It equals `model` if the bank has no tolerances.
        """
        return build_robust_model(self.model, self.tolerances)

    @property
    def rms(self) -> float:
        """The H∞ bound on the output error's long-run RMS, in the outputs' unit.

        Unless the bank is `guaranteed`, this is a tuning index and not a bound. It is infinite
        unless the bank `has_rms`.
        """
        return self.certificate.rms

    @property
    def has_rms(self) -> bool:
        """Whether the bank has an `rms`. Only a horizon bank for "variance" has none."""
        return self.rms != math.inf

    @property
    def std(self) -> float | None:
        """The bound on the output error's standard deviation in every period, for white signals.

        It is in the outputs' unit, and None unless the criterion is "variance".
        """
        return None if self.variance is None else self.variance.std

    @property
    def output_std(self) -> dict[str, float] | None:
        """The bound on each output's standard deviation, by name; None if `std` is None."""
        if self.variance is None:
            return None
        return dict(zip(self.model.outputs, self.variance.output_std.tolist(), strict=True))

    @property
    def settling_periods(self) -> int | None:
        """The periods in which an initial error is proved to fall a hundredfold, or None."""
        return None if self.settling is None else self.settling.periods

    @property
    def objective(self) -> float:
        """The metric that the design minimised: `std` if the bank has one, otherwise `rms`."""
        return self.rms if self.variance is None else self.variance.std

    @property
    def lower_bound(self) -> float:
        """A lower bound on `objective` for all designs of this kind, to the solver's accuracy."""
        return self.certificate.lower_bound

    @property
    def optimality_gap(self) -> float | None:
        """The relative excess of `objective` over `lower_bound`; None if `lower_bound` is 0."""
        return self.objective / self.lower_bound - 1 if self.lower_bound else None

    @property
    def guaranteed(self) -> bool:
        """Whether `rms` is a bound: it is finite, and the criterion is not "published"."""
        return self.has_rms and self.certificate.traits.rms_is_bound
