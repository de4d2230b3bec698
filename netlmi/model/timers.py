"""The traffic model of the structure "horizon": a limit between each packet's timestamps."""

from dataclasses import replace

import numpy as np

from netlmi.bank.parts.schedule import ABSENT, PacketSchedule
from netlmi.core.arrays import Bools, Ints
from netlmi.errors import NoDesignError
from netlmi.model.build import check_unobservable_growth
from netlmi.model.observability.detectability import DetectabilityTest
from netlmi.model.plant import ExtendedPlant
from netlmi.model.schedule import build_delay_mask, get_max_silences, get_packet_indices
from netlmi.spec.data import Spec
from netlmi.spec.derived.timestamps import compute_timestamp_limit


def build_horizon_schedule(spec: Spec) -> PacketSchedule:
    """Build the schedule of the packets, delays and silences of `spec`, without scenarios."""
    return PacketSchedule.from_packets(
        get_packet_indices(spec), build_delay_mask(spec), get_max_silences(spec)
    )


def compute_timestamp_limits(spec: Spec) -> Ints:
    """Return the maximum periods between timestamps of each packet of `spec`, or 0 if unlimited.

    The sensors of a packet are sent together, so the limit of any of them applies to all.
    """
    limit_by_sensor = {
        sensor.name: compute_timestamp_limit(sensor, spec.plant.period) for sensor in spec.sensors
    }
    packet_limits = (
        filter(None, map(limit_by_sensor.get, packet)) for packet in spec.network.packets
    )
    return np.array([min(limits, default=0) for limits in packet_limits])


def mask_untimed_sensors(plant: ExtendedPlant, timed: Bools) -> ExtendedPlant:
    """Return `plant` with zero rows for the sensors outside `timed`, which may never arrive."""
    return replace(plant, C=np.where(timed[:, None], plant.C, 0.0))


def check_timer_detectability(plant: ExtendedPlant, limits: Ints) -> None:
    """Raise NoDesignError if `plant` is undetectable from sensors with the timestamp `limits`."""
    timed = limits > 0
    plant = mask_untimed_sensors(plant, timed)
    test = DetectabilityTest(plant.to_observable())
    arrival = np.where(timed, 0, ABSENT)[None]
    if mode := test.find_undetectable_mode(arrival, np.zeros(0, dtype=np.int64)):
        check_unobservable_growth(plant)
        untimed_names = ", ".join(np.array(plant.sensors, dtype=object)[~timed])
        if not untimed_names:
            raise NoDesignError(
                f"no design exists: {mode}, and there is no other sensor.\n"
                "Try: add a sensor that observes this mode, or remove the mode from the model."
            )
        raise NoDesignError(
            f"no design exists: {mode}. The structure horizon does not rely on a sensor that has "
            f"no rate and no max_silence ({untimed_names}).\n"
            "Try: give one of those a rate or a max_silence."
        )
    if mode := test.find_aliased_mode(limits):
        raise NoDesignError(
            f"no design exists: {mode}, and their silences allow that.\n"
            f"Try: a rate or a max_silence that keeps the timestamps less than {mode.gap} periods "
            "apart, or another sensor that observes this mode."
        )
