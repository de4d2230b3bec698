"""`healthy` and `faults` on simulated plants, in Python and C."""

import math
import warnings
from itertools import product

import numpy as np
import pytest

from netlmi.runtime import Predictor, TrafficWarning
from tests.runtime.designs import (
    design_config,
    design_runtime_case,
    design_two_probes,
    get_fault_kinds,
    parametrize_online,
    step_both_probes,
)
from tests.runtime.plants import (
    design_cart,
    design_from_text,
    generate_cart_traffic,
    simulate_positions,
)
from tests.runtime.simulation import PlantSimulator, generate_arrivals, remove_duplicates

pytestmark = pytest.mark.filterwarnings("ignore::netlmi.errors.TrafficWarning")


def list_drone_arrivals(period_count, gps_outage=()):
    """Return arrivals of the GPS at 10 Hz, the barometer at 50 Hz and the range finder at 20 Hz."""
    gps = [(f"gps_{axis}", 24) for axis in ("n", "e", "h", "vn", "ve", "vu")]
    return remove_duplicates(
        gps * (t % 20 == 0 and t not in gps_outage)
        + [("baro", 3)] * (t % 4 == 0)
        + [("range", 6)] * (t % 10 == 0)
        for t in range(1, period_count + 1)
    )


@pytest.mark.parametrize("fault", ["offset", "stuck", "noisy"])
@pytest.mark.parametrize("criterion", ["guaranteed", "variance"])
@pytest.mark.parametrize(
    ("config", "sensor"),
    [("starter", "camera"), ("starter", "beacon"), ("drone", "gps_n"), ("drone", "baro")],
)
def test_faulty_sensor_is_reported_within_ten_samples(
    create_predictor, config, sensor, criterion, fault
):
    bank, rng, corruption_times = design_config(config, criterion), np.random.default_rng(1), []
    noise_rms = bank.model.noise_rms[bank.model.sensors.index(sensor)]
    onset = 1500 if config == "drone" else 100

    def corrupt_reading(t, name, value):
        if name != sensor or t < onset:
            return value
        corruption_times.append(t)
        noisy = value + 1000 * noise_rms * rng.normal()
        return {"offset": value + 10, "stuck": 1000.0, "noisy": noisy}[fault]

    predictor = create_predictor(bank)
    traffic = list_drone_arrivals(2000) if config == "drone" else generate_arrivals(bank, 200)
    for t, _ in PlantSimulator(bank).run_white_noise(
        predictor, traffic, corrupt_reading=corrupt_reading
    ):
        assert t >= onset or get_fault_kinds(predictor) <= {"starting"}
        if ("inconsistent", sensor) in predictor.faults:
            break
    assert 0 < len(corruption_times) <= 10


@pytest.mark.parametrize(
    ("config", "sensor", "criterion", "online"),
    [
        *product(["starter"], ["camera"], ["guaranteed", "variance"], [False, True]),
        ("drone", "gps_e", "guaranteed", False),
    ],
)
def test_outlier_is_unhealthy_until_its_effect_has_decayed(
    create_predictor, config, sensor, criterion, online
):
    """The effect is the difference from a run with the same signals and no outlier."""
    bank, corruption_times = design_config(config, criterion), []
    traffic = list_drone_arrivals(4000) if config == "drone" else generate_arrivals(bank, 400)

    def corrupt_reading(t, name, value):
        if name == sensor and t > len(traffic) / 4 and not corruption_times:
            corruption_times.append(t)
            return 1e6
        return value

    predictor, plant = create_predictor(bank, online=online), PlantSimulator(bank)
    clean = plant.run_white_noise(Predictor(bank, online=online), traffic)
    steps = plant.run_white_noise(predictor, traffic, corrupt_reading=corrupt_reading)
    for (_, error), (_, clean_error) in zip(steps, clean, strict=True):
        assert not predictor.healthy or np.linalg.norm(error - clean_error) < bank.objective / 2
    assert corruption_times and predictor.healthy


@pytest.mark.parametrize("criterion", ["guaranteed", "variance"])
def test_starting_fault_lasts_until_error_is_within_bound(create_predictor, criterion):
    bank = design_config("drone", criterion)
    predictor, initial_state = create_predictor(bank), [500, 0, 0, 0, 0, 0]
    steps = PlantSimulator(bank).run(
        predictor,
        list_drone_arrivals(2500 if criterion == "guaranteed" else 9000),
        initial_state,
        lambda t: np.zeros(3),
        lambda t, i: 0,
    )
    for _, error in steps:
        assert np.linalg.norm(error) < bank.objective or predictor.faults == [("starting", None)]
    assert predictor.healthy


@pytest.mark.parametrize(("seconds", "options"), [(60, {}), (20, {"initial_error": 1})])
@pytest.mark.slow
def test_traffic_fault_lasts_until_error_is_within_bound(create_predictor, seconds, options):
    bank, outage = design_config("drone"), range(1000, 1000 + 200 * seconds)
    predictor = create_predictor(bank, **options)
    traffic = list_drone_arrivals(outage.stop + 2500, outage)
    steps = PlantSimulator(bank).run(
        predictor, traffic, np.zeros(6), lambda t: [1, 0, 0], lambda t, i: 0
    )
    for t, error in steps:
        if t < outage.start + 200:
            continue
        if predictor.healthy:
            assert np.linalg.norm(error) < bank.rms
            assert not options or np.linalg.norm(predictor.error_bound) < 1.25 * bank.rms
        else:
            assert get_fault_kinds(predictor) == {"traffic"}
    assert predictor.healthy


@pytest.mark.parametrize("criterion", ["guaranteed", "variance"])
@parametrize_online
def test_reset_to_current_state_keeps_tracked_error(create_predictor, criterion, online):
    """The plant is stable and samples are rare, so no innovation after the reset is large."""
    spec = """
    plant: {A: 0.9, disturbance_rms: 0.1}
    sensors: {probe: {C: 1, noise_rms: 0.1, delays: 0..2}}
    network: {gaps: 1..80}
    """
    bank = design_from_text(spec, criterion=criterion)
    predictor = create_predictor(bank, online=online)
    for t in range(1, 51):
        predictor.step([("probe", 1e3 * (t == 50), 0)] * (t % 10 == 0))
    predictor.reset(predictor.state)
    for t in range(1, 200):
        y = predictor.step([("probe", 0.0, 0)] * (t % 80 == 0))
        assert not predictor.healthy or abs(y[0]) < bank.objective
    assert predictor.healthy


def test_fractional_delay_outside_design_is_unhealthy(create_predictor):
    predictor = create_predictor(design_runtime_case("random-walk"))
    for _ in range(50):
        predictor.step([("probe", 0.0, 0.4)])
    assert predictor.faults == [("traffic", "probe")]
    assert predictor.std[0] == pytest.approx(math.sqrt(0.4 + 0.05**2), rel=0.01)


@pytest.mark.parametrize("criterion", ["guaranteed", "variance"])
def test_delays_in_seconds_cause_traffic_fault(create_predictor, criterion):
    spec = """
    plant: {continuous: true, period: 200Hz, A: [[0, 1], [0, 0]], Bw: [0, 1], disturbance_rms: 0.5}
    outputs: {C: [1, 0]}
    sensors:
      gps: {C: [1, 0], noise_rms: 0.5, rate: 5Hz, max_lost: 2, delays: 100ms..140ms}
      wheel: {C: [0, 1], noise_rms: 0.05, rate: 30Hz, max_lost: 1, delays: 10ms..20ms}
    """
    predictor = create_predictor(
        design_from_text(spec, criterion=criterion, structure="horizon"), [0, 30]
    )
    for t in range(1, 4000):
        packets = [("gps", 30 * (t / 200 - 0.12), 0.12)] * (t % 40 == 0)
        predictor.step(packets + [("wheel", 30.0, 0.015)] * (t % 6 == 0))
        assert t < 40 or not predictor.healthy
    assert {("traffic", "gps"), ("traffic", "wheel")} <= set(predictor.faults)
    if isinstance(predictor, Predictor):
        assert len(predictor.warnings) == 2 and "delay_from_seconds" in predictor.warnings[0]


def test_delays_in_seconds_emit_warning():
    predictor = Predictor(design_config("starter"))
    with pytest.warns(TrafficWarning, match="camera.*seconds"):
        for _ in range(5):
            predictor.step([("camera", 0.0, 0.2)])


@pytest.mark.parametrize("criterion", ["guaranteed", "variance"])
@pytest.mark.parametrize("structure", ["delay-line", "horizon"])
@pytest.mark.slow
def test_sample_noise_affects_std_bound_and_health(create_predictor, criterion, structure):
    spec = """
    plant: {A: 1, disturbance_rms: 0.1}
    sensors: {probe: {C: 1, noise_rms: 0.1, delays: 0, max_silence: 1}}
    """
    bank = design_from_text(spec, criterion=criterion, structure=structure)
    rng = np.random.default_rng(0)
    tracked, untracked, x, ratios = (
        create_predictor(bank, initial_error=0),
        create_predictor(bank),
        0.0,
        [],
    )
    for _ in range(2000):
        x += rng.normal(0, 0.1)
        packets = [("probe", x + rng.normal(0, 10), 0, 10.0)]
        error = tracked.step(packets)[0] - x
        untracked.step(packets)
        ratios.append(error / tracked.std[0])
    assert np.std(ratios) == pytest.approx(1, abs=0.25)
    assert tracked.error_bound[0] > tracked.std[0] > 5 * bank.objective
    assert get_fault_kinds(tracked) == {"traffic"} and "traffic" in get_fault_kinds(untracked)
    assert criterion != "variance" or untracked.std[0] == pytest.approx(tracked.std[0], rel=0.05)


def generate_signals(spectrum, signal_count, period_count, rng):
    """Return signals of RMS 1 with this `spectrum`, in the shape (period_count, signal_count)."""
    t = np.arange(period_count)[:, None]
    if spectrum == "bias":
        return np.ones((period_count, 1)) * rng.choice([-1, 1], signal_count)
    if spectrum == "sinusoid":
        return math.sqrt(2) * np.sin(
            t * 10 ** rng.uniform(-2.5, 0.49, signal_count) + rng.uniform(0, 7)
        )
    signals, pole = (
        rng.normal(size=(period_count, signal_count)),
        {"white": 0, "slow": 0.99}[spectrum],
    )
    for k in range(1, period_count):
        signals[k] = pole * signals[k - 1] + math.sqrt(1 - pole**2) * signals[k]
    return signals


@pytest.mark.parametrize("spectrum", ["white", "bias", "sinusoid", "slow"])
@parametrize_online
@pytest.mark.parametrize("config", ["starter", "drone", "vehicle-odometry", "tracker", "dc-motor"])
@pytest.mark.slow
def test_signals_within_design_are_healthy_for_any_spectrum(config, online, spectrum):
    bank, rng, period_count = design_config(config), np.random.default_rng(2), 3000
    plant, predictor = PlantSimulator(bank), Predictor(bank, online=online)
    # The drone's Kalman filter reports `starting` for 4,000 periods.
    period_count *= 3 if config == "drone" and online else 1
    w = generate_signals(spectrum, plant.B.shape[1], period_count + 1, rng)
    v = generate_signals(spectrum, len(plant.sensors), period_count + 1, rng)
    traffic = (
        remove_duplicates(generate_arrivals(bank, period_count))
        if config == "drone"
        else generate_arrivals(bank, period_count)
    )
    steps = plant.run(
        predictor, traffic, np.zeros(len(plant.A)), w.__getitem__, lambda t, i: v[t, i] + 1e-9 * t
    )
    health_flags = [predictor.healthy for _ in steps]
    assert np.mean(health_flags[health_flags.index(True) :]) >= 0.995


@pytest.mark.parametrize(("gap", "is_diverging"), [(4, False), (500, True)])
def test_divergence_with_fallback_gains_is_reported(create_c_predictor, gap, is_diverging):
    python_predictor, c_predictor = Predictor(design_cart()), create_c_predictor(design_cart())
    for t in range(1, 12 * gap):
        y, _ = (
            predictor.step([("pos", 1.0, 0)] * (t % gap == 0))
            for predictor in (python_predictor, c_predictor)
        )
    assert (
        (abs(y[0]) > 1e3)
        == is_diverging
        == c_predictor.diverging
        == bool(python_predictor.warnings)
    )
    assert all(
        f"up to {gap} periods" in message and "online=True" in message
        for message in python_predictor.warnings
    )


def test_divergence_is_detected_long_after_earlier_outage(create_c_predictor):
    python_predictor, c_predictor = Predictor(design_cart()), create_c_predictor(design_cart())
    for t in range(1, 5000):
        packets = [("pos", 1.0, 0)] * (20 < t < 400 or t % 500 == 0)
        python_predictor.step(packets), c_predictor.step(packets)
        assert c_predictor.diverging == bool(python_predictor.warnings) and not (
            c_predictor.diverging and t < 1000
        )
    assert len(python_predictor.warnings) == 1


def test_single_long_outage_is_not_divergence():
    predictor = Predictor(design_cart())
    for t in range(20_000):
        y = predictor.step([("pos", 1.0, 0)] * (not 20 < t < 19_000))
    assert y == pytest.approx([1]) and not predictor.warnings


def test_sample_noise_changes_health_but_not_estimate_of_stored_gains():
    predictor, reference = Predictor(design_cart()), Predictor(design_cart())
    with warnings.catch_warnings(action="error"):
        for t in range(200):
            assert predictor.step([("pos", t, 0, 50.0)]) == reference.step([("pos", t, 0)])
    assert reference.healthy and predictor.faults == [("traffic", "pos")] and not predictor.warnings


@pytest.mark.parametrize(
    ("criterion", "run_options"),
    [
        ("variance", {"gate": 5}),
        ("variance", {"online": True, "gate": 5}),
        ("variance", {"initial_error": 0.1}),
        ("guaranteed", {}),
        ("guaranteed", {"online": True}),
        ("guaranteed", {"initial_error": 0.1, "gate": 5}),
    ],
    ids=str,
)
def test_nominal_plant_is_healthy_after_startup(design_bank, criterion, run_options):
    bank = design_bank(
        "vehicle-odometry", **({"criterion": criterion} if criterion == "variance" else {})
    )
    predictor = Predictor(bank, **run_options)
    health_flags = [
        predictor.healthy
        for _ in PlantSimulator(bank).run_white_noise(predictor, generate_arrivals(bank, 5000))
    ]
    assert np.mean(health_flags[500:]) >= 0.999


@parametrize_online
@pytest.mark.parametrize("sensor", ["gps_north", "odo_east"])
def test_noisy_sensor_fault_is_reported_and_cleared(vehicle_bank, create_predictor, online, sensor):
    rng, predictor, corruption_times = (
        np.random.default_rng(1),
        create_predictor(vehicle_bank, online=online),
        [],
    )
    noise_rms = {"gps_north": 1.5, "odo_east": 0.25}[sensor]  # three times the innovation's RMS

    def corrupt_reading(t, name, value):
        if name != sensor or t < 400 or len(corruption_times) == 50:
            return value
        corruption_times.append(t)
        return value + rng.normal(0, noise_rms)

    steps = PlantSimulator(vehicle_bank).run_white_noise(
        predictor, generate_arrivals(vehicle_bank, 1100), corrupt_reading=corrupt_reading
    )
    faults = {t: predictor.faults for t, _ in steps}
    assert not faults[399] and not faults[1100]
    assert faults[corruption_times[-1]] == [("inconsistent", sensor)]


@parametrize_online
@pytest.mark.parametrize("offset", [2.0, 100.0, 3e6])
def test_starting_fault_lasts_while_initial_error_is_large(
    vehicle_bank, create_predictor, online, offset
):
    predictor = create_predictor(vehicle_bank, online=online)
    steps = PlantSimulator(vehicle_bank).run_white_noise(
        predictor, generate_arrivals(vehicle_bank, 2000), initial_state=[offset, 0, 0, 0]
    )
    assert predictor.faults == [("starting", None)]
    for _, error in steps:
        if predictor.healthy:
            assert abs(error[0]) < 4 * predictor.std[0]
            return
        assert offset == 2 or predictor.faults == [("starting", None)]
    pytest.fail("the predictor did not become healthy within 2000 periods")


def test_guaranteed_bank_is_unhealthy_until_initial_error_decays(create_predictor):
    bank = design_cart()
    predictor, traffic = create_predictor(bank), generate_arrivals(bank, 300)
    offset_steps = PlantSimulator(bank).run_white_noise(predictor, traffic, initial_state=[1e5, 0])
    reference_steps = PlantSimulator(bank).run_white_noise(
        Predictor(bank), traffic, initial_state=[0, 0]
    )  # same noise seed
    residual_errors = [
        abs(error - reference_error)[0]
        for (_, error), (_, reference_error) in zip(offset_steps, reference_steps, strict=True)
        if predictor.healthy
    ]
    assert len(residual_errors) > 50 and max(residual_errors) < bank.rms / 2


def test_zero_initial_error_is_healthy_immediately(vehicle_bank, create_predictor):
    assert create_predictor(design_cart({"delays": 0}), initial_error=0).healthy
    assert create_predictor(vehicle_bank, initial_error=100).faults == [("starting", None)]


@parametrize_online
def test_outage_fault_names_sensors_and_clears(vehicle_bank, create_predictor, online):
    predictor = create_predictor(vehicle_bank, online=online)
    traffic = generate_arrivals(vehicle_bank, 1200)
    for t in range(400, 600):
        traffic[t] = [arrival for arrival in traffic[t] if arrival[0].startswith("odo")]
    tracked = Predictor(vehicle_bank, online=online, initial_error=0)
    plant, faults = PlantSimulator(vehicle_bank), {}
    for (t, _), _ in zip(
        plant.run_white_noise(predictor, traffic),
        plant.run_white_noise(tracked, traffic),
        strict=True,
    ):
        faults[t] = predictor.faults
        if t > 400 and predictor.healthy:
            assert (tracked.std <= 1.25**0.5 * vehicle_bank.variance.output_std).all()
    # max_silence is 10. A fallback gain may lead to a node whose ages are up to one gap lower.
    assert online or all(faults[t] for t in range(413, 601))
    assert faults[600] == [("traffic", "gps_east"), ("traffic", "gps_north")]
    assert not faults[400] and not faults[1200]
    assert predictor.certified == online


def test_repeated_short_outages_accumulate_to_fault(vehicle_bank):
    """The GPS reports every 40 periods, and updates within the design follow each report."""
    traffic = [
        [("odo_east", 0), ("odo_north", 0)] + [("gps_east", 1), ("gps_north", 1)] * (t % 40 == 0)
        for t in range(1, 3000)
    ]
    traffic[:400] = generate_arrivals(vehicle_bank, 400)
    untracked, tracked = Predictor(vehicle_bank), Predictor(vehicle_bank, initial_error=0)
    plant, limit = PlantSimulator(vehicle_bank), 1.25**0.5 * vehicle_bank.variance.output_std
    for _ in zip(
        plant.run_white_noise(untracked, traffic),
        plant.run_white_noise(tracked, traffic),
        strict=True,
    ):
        assert not untracked.healthy or (tracked.std <= limit).all()
    assert (tracked.std > limit).all()


@parametrize_online
def test_outage_fault_of_guaranteed_bank_clears(create_predictor, online):
    bank = design_cart()
    predictor = create_predictor(bank, online=online)
    uninterrupted, rng = Predictor(bank, online=online), np.random.default_rng(0)
    history = {}
    for t, packets in enumerate(generate_cart_traffic(rng, simulate_positions(rng, 700)), 1):
        y = predictor.step([] if 200 <= t < 400 else packets)
        history[t] = predictor.faults, abs(y - uninterrupted.step(packets))[0]
    assert not history[199][0] and not history[700][0]
    assert all(history[t][0] == [("traffic", None)] for t in range(203, 400))
    # The outage's effect is the difference from a run with the same signals and no outage.
    assert all(
        faults or t < 203 or effect < bank.rms / 4 for t, (faults, effect) in history.items()
    )


def test_sensor_fault_expires_without_new_samples(create_predictor):
    rng, predictor = np.random.default_rng(0), create_predictor(design_two_probes(), gate=5)
    for t in range(101):
        step_both_probes(predictor, rng, a=85.0 if t == 100 else 14.0)
    health_flags = []
    for _ in range(20):
        predictor.step([("b", 14 + rng.normal(0, 0.1), 0)])
        health_flags.append(predictor.healthy)
    assert health_flags == [False] * 10 + [True] * 10
