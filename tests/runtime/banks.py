"""Banks with random gains and a placeholder certificate, for tests of rules and file formats."""

import functools

import numpy as np

from netlmi.bank.data import Bank
from netlmi.bank.design import GraphDesign
from netlmi.bank.parts.gains import TERM_COUNTS, Gains
from netlmi.bank.parts.proofs import GraphCertificate
from netlmi.model.build import build_system
from netlmi.spec import build_spec


def build_random_bank(spec, kind="scheduled", group_by=(), seed=0):
    """Build a bank for `spec` with small random gains of `kind`, grouped by `group_by`."""
    system = build_system(spec)
    model, schedule = system.model, system.schedule
    (state_count, disturbance_count), sensor_count, edges = (
        model.B.shape,
        len(model.sensors),
        np.arange(len(schedule.source)),
    )
    delays = schedule.delays_of(edges)
    group_keys = {"gap": schedule.gap_of(edges), "pattern": delays >= 0, "delays": delays}
    groups = np.column_stack([0 * edges, *(group_keys[key] for key in group_by)])
    gain_indices = (
        edges if kind == "scheduled" else np.unique(groups, axis=0, return_inverse=True)[1]
    )
    values = np.random.default_rng(seed).normal(
        size=(gain_indices.max() + 1, TERM_COUNTS[kind], state_count, sensor_count)
    )
    values *= np.array([3e-2, 3e-3, 3e-3, 3e-4, 3e-4, 3e-4])[: TERM_COUNTS[kind], None, None]
    P, zero_indices = np.eye(state_count)[None], 0 * edges
    certificate = GraphCertificate(
        criterion="guaranteed",
        lyapunov="common",
        P=P,
        R=P,
        exit=zero_indices,
        entry=zero_indices,
        gamma_v=np.ones(sensor_count),
        gamma_w=np.ones(disturbance_count),
        gamma_old=np.zeros(disturbance_count),
        rms=1.5,
        lower_bound=1.25,
    )
    return Bank(
        spec.name,
        model,
        GraphDesign(schedule, Gains(kind, group_by, values, gain_indices), certificate),
        "{}",
    )


def build_sensor_spec(C, delays, **overrides):
    """Build the spec entry of a sensor with the row `C` and these `delays`."""
    return {"C": C, "noise_rms": 0.1, "delays": delays, **overrides}


RAMP_PLANT = {"A": [[1, 1], [0, 1]], "disturbance_rms": 0.1}
STABLE_PLANT = {"A": [[0.9, 0.2, 0], [-0.1, 0.8, 0.3], [0, 0.1, 0.7]], "disturbance_rms": 0.1}
KNOWN_INPUT_SPEC = {
    "plant": STABLE_PLANT | {"B": [[1, 0, 0.2], [0, 1, 0], [0.5, -1, 0.3]]},
    "inputs": {"f": {"known": True}, "g": {"known": True}, "load": {"rate_rms": 0.1}},
    "sensors": {
        "a": build_sensor_spec([1, 0, 0], [0, 1, 4]),
        "b": build_sensor_spec([0, 1, 0], "1..3"),
        "c": build_sensor_spec([0, 1, 1], "1..3"),
        "d": build_sensor_spec([1, 0, 1], "0..2"),
    },
    "network": {"gaps": [1, 2, 5], "packets": [["b", "c"]]},
}
MAX_SILENCE_SPEC = KNOWN_INPUT_SPEC | {
    "sensors": KNOWN_INPUT_SPEC["sensors"]
    | {
        "a": build_sensor_spec([1, 0, 0], [0, 1, 4], max_silence=7),
        "d": build_sensor_spec([1, 0, 1], 0, max_silence=5),
    },
    "network": {"gaps": [2, 3, 5], "packets": [["b", "c"]]},
}
THREE_SENSORS = {
    name: build_sensor_spec(C, "0..3") for name, C in zip("abc", np.eye(3).tolist(), strict=True)
}
PAIR_NETWORK = {"gaps": "1..4", "patterns": [["b", "c"], ["a", "c"], ["a", "b"]]}
DELAY_LINE_DESIGN = {"design": {"structure": "delay-line"}}

# Maps the name of a case to (spec dict, gain kind, group_by).
BANK_CASES = {
    "ramp": (
        {
            "plant": RAMP_PLANT,
            "sensors": {
                "a": build_sensor_spec([1, 0], "1..3"),
                "b": build_sensor_spec([0, 1], [0, 2]),
            },
        }
        | {"network": {"gaps": [1, 2, 4]}},
        "scheduled",
        (),
    ),
    "packet": (
        {
            "plant": RAMP_PLANT,
            "sensors": {
                "a": build_sensor_spec([1, 0], "0..3"),
                "b": build_sensor_spec([0, 1], "0..3"),
            },
        }
        | {"network": {"gaps": "1..4", "packets": [["a", "b"]]}},
        "quadratic",
        (),
    ),
    "pairs": (
        {"plant": STABLE_PLANT, "sensors": THREE_SENSORS, "network": PAIR_NETWORK},
        "constant",
        (),
    ),
    "pairs_limited": (
        {
            "plant": STABLE_PLANT,
            "sensors": THREE_SENSORS | {"c": THREE_SENSORS["c"] | {"max_silence": 6}},
        }
        | {"network": PAIR_NETWORK},
        "linear",
        ("gap",),
    ),
    "gps": (
        {"plant": RAMP_PLANT, "network": {"gaps": "1..2"}}
        | {
            "sensors": {
                "gps": build_sensor_spec([1, 0], "1..3", max_silence=5),
                "odo": build_sensor_spec([0, 1], 0),
            }
        },
        "scheduled",
        (),
    ),
    "driven": (KNOWN_INPUT_SPEC, "quadratic", ("delays",)),
    "driven_line": (KNOWN_INPUT_SPEC | DELAY_LINE_DESIGN, "linear", ("gap", "pattern")),
    "limited": (MAX_SILENCE_SPEC, "scheduled", ()),
    "limited_line": (MAX_SILENCE_SPEC | DELAY_LINE_DESIGN, "constant", ("delays",)),
    "scalar": (
        {"plant": {"A": [[0.5]], "disturbance_rms": 1}, "sensors": {"a": build_sensor_spec([1], 0)}}
        | {"network": {"gaps": 1}},
        "scheduled",
        (),
    ),
}


@functools.cache
def build_case_bank(name):
    """Return the cached bank of the entry `name` of BANK_CASES."""
    spec_dict, kind, group_by = BANK_CASES[name]
    return build_random_bank(build_spec(spec_dict | {"name": name}), kind, group_by)
