"""The simulated system of one run: its random draws, its plant, and the bank's estimator on it."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from netlmi.bank.data import Bank
from netlmi.core.arrays import Floats
from netlmi.core.extras import should_use_jit
from netlmi.simulation.chunks import Chunk
from netlmi.simulation.conditions import Conditions
from netlmi.simulation.draws import draw_run
from netlmi.simulation.estimators.predictor import PredictorErrors
from netlmi.simulation.estimators.stored_gains import StoredGainErrors
from netlmi.simulation.true_plant.excitation import choose_excitation, choose_free_motion
from netlmi.simulation.true_plant.model import (
    build_true_plant,
    needs_free_motion,
    needs_true_plant,
)
from netlmi.simulation.true_plant.simulator import PlantSimulator
from netlmi.spec import parse_spec


def is_vectorizable(bank: Bank, conditions: Conditions) -> bool:
    """Return whether `bank` can be simulated without a `Predictor`, if its model is exact."""
    is_graph_walk = bank.design.stores_gains and conditions.traffic == "uniform"
    return is_graph_walk and not needs_true_plant(bank)


class SimulatedSystem:
    """The error dynamics alone, or a true plant if there are `parameters` or the bank needs one."""

    def __init__(
        self,
        bank: Bank,
        conditions: Conditions,
        periods: int,
        parameters: Mapping[str, float] | None = None,
    ) -> None:
        self._bank = bank
        self._conditions = conditions
        self._periods = periods
        self._signal_model = bank.model  # has the true RMS values
        self.plant = None
        if not (parameters or needs_true_plant(bank)):
            return
        spec = parse_spec(bank.spec)
        actual = build_true_plant(spec, parameters or {})
        if needs_free_motion(bank) and not parameters:
            excitation = choose_free_motion(bank, actual, periods)
        else:
            excitation = choose_excitation(bank, build_true_plant(spec, {}), actual, periods)
        self.plant = PlantSimulator(bank, actual, excitation)
        if parameters:
            self._signal_model = replace(bank.model, disturbance_rms=actual.disturbance_rms)
        if bank.deadbands is not None:
            noise_rms = bank.model.noise_rms - bank.deadbands.width
            self._signal_model = replace(self._signal_model, noise_rms=noise_rms)

    def draw_chunks(self, seed: int, **options: Any) -> Iterator[Chunk]:
        """Yield the run's random draws. `options` are passed to `draw_run`."""
        bank = replace(self._bank, model=self._signal_model)
        return draw_run(bank, self._conditions, self._periods, seed, **options)

    def advance(self, chunk: Chunk) -> Chunk:
        """Return `chunk` as the estimators receive it."""
        return chunk if self.plant is None else self.plant.advance(chunk)

    def build_estimator(
        self, initial_state_error: Floats | None = None
    ) -> StoredGainErrors | PredictorErrors:
        """Build the fastest simulation of the bank's errors."""
        if self.plant is None and is_vectorizable(self._bank, self._conditions):
            return StoredGainErrors(self._bank, initial_state_error)
        initial = None if initial_state_error is None else -initial_state_error
        return self.build_predictor(initial=initial)

    def build_predictor(self, **options: Any) -> PredictorErrors:
        """Build the simulation of a `Predictor` that has these `options`."""
        bank = self._bank
        runs_kalman_filter = options.get("online") or bank.design.runs_kalman_filter
        options["jit"] = runs_kalman_filter and should_use_jit(self._periods)
        if self.plant is None:
            return PredictorErrors.from_error_model(bank, **options)
        return PredictorErrors.from_true_plant(bank, is_steered=self.plant.is_steered, **options)
