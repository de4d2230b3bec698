"""Banks that several test files share."""

import functools

import netlmi


@functools.cache
def design_cart(criterion):
    """Design a horizon bank with a periodic, a max_silence and an unconstrained packet."""
    spec = netlmi.build_spec(
        plant={"A": [[1, 0.1], [0, 1]], "Bw": [[0], [1]], "disturbance_rms": 0.1, "period": 0.1},
        sensors={
            "gps": {"C": [1, 0], "noise_rms": 0.5, "rate": "3Hz", "max_lost": 2, "delays": "6..9"},
            "wheel": {"C": [0, 1], "noise_rms": 0.2, "max_silence": 3, "delays": "0..4"},
            "beacon": {"C": [1, 0], "noise_rms": 2, "delays": "1..2"},
        },
    )
    return netlmi.design(spec, criterion=criterion, structure="horizon")


@functools.cache
def design_link(**sensor_keys):
    """Design a random walk's filter, for a link whose outages are frequent."""
    spec = netlmi.build_spec(
        plant={"A": [[1]], "disturbance_rms": 0.1, "period": 0.1},
        sensors={"y": {"C": [1], "noise_rms": 0.2, "rate": "5Hz", "delays": "0..1", **sensor_keys}},
        design={"outage_probability": 0.02},
    )
    return netlmi.design(spec, criterion="variance", structure="horizon")


@functools.cache
def design_deadband(structure, pole=1.0):
    sensor = {"C": [1], "noise_rms": 0.05, "rate": "5Hz", "delays": "0..3"}
    spec = netlmi.build_spec(
        plant={"A": [[pole]], "disturbance_rms": 0.05, "period": 0.1},
        sensors={"y": sensor | {"deadband": 0.3, "heartbeat": "2s"}},
    )
    return netlmi.design(spec, criterion="guaranteed", structure=structure)
