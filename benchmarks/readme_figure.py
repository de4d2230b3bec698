"""Draw docs/vehicle.png: the turning car, started 180° off, beside an extended Kalman filter.

python -m benchmarks.readme_figure

The simulated car is nonlinear, and both filters receive the same noisy speed, yaw rate and GPS.
The table has the RMS position errors over several runs. The figure shows the first run.
"""

from dataclasses import dataclass

import numpy as np

import netlmi
from benchmarks.design import ROOT
from netlmi.cli.shared.output import print_table
from netlmi.core import plotting
from netlmi.core.arrays import Floats
from netlmi.core.formatting import format_upper_bound
from netlmi.runtime import Predictor

PERIOD = 0.02
PERIOD_COUNT = 2000
RUN_COUNT = 20
SPEED_NOISE, YAW_RATE_NOISE, GPS_NOISE = 0.2, 0.02, 0.5  # as in configs/car.yaml
GPS_INTERVAL, GPS_DELAYS, GPS_LOSS = 10, (5, 8), 0.25  # no two consecutive packets are lost
INITIAL_HEADING = 0.5
INITIAL_POSITION_ERROR = 0.5
WINDOWS = {"0 to 2 s": (0, 2), "2 to 10 s": (2, 10), "20 to 40 s": (20, 40)}
# Each EKF's initial heading error, and the factor on its process noise. With the true noise, the
# EKF is overconfident after a wrong start. The figure shows the first, which is a compromise.
EKF_TUNINGS = {
    "EKF": (np.pi, 3),
    "EKF, true process noise": (np.pi, 1),
    "EKF, process noise × 10": (np.pi, 10),
    "EKF, true noise and heading": (0, 1),
}
EKF_HEADING_STD = np.pi  # the results hardly change from 1 to 10 rad


@dataclass
class Drive:
    """One run. Row k of each array is the period that ends at t = k + 1."""

    positions: Floats
    odometry: Floats  # the measured speed and yaw rate
    fixes: dict[int, tuple[Floats, int]]  # the position and the delay, by row of arrival
    initial_position: Floats  # the filters' initial estimate


def advance_pose(pose: Floats, speed: float, yaw_rate: float) -> Floats:
    """Return (east, north, heading) after one period on a circular arc."""
    turn = yaw_rate * PERIOD
    chord = speed * PERIOD * np.sinc(turn / (2 * np.pi))
    direction = pose[2] + turn / 2
    return pose + np.array([chord * np.cos(direction), chord * np.sin(direction), turn])


def simulate_drive(seed: int) -> Drive:
    rng = np.random.default_rng(seed)
    times = PERIOD * np.arange(PERIOD_COUNT)
    speeds = 14 + 6 * np.sin(0.2 * times - 1)
    yaw_rates = 0.12 + 0.25 * np.sin(0.37 * times - 0.5)
    poses = [np.array([0, 0, INITIAL_HEADING])]
    for speed, yaw_rate in zip(speeds, yaw_rates, strict=True):
        poses.append(advance_pose(poses[-1], speed, yaw_rate))
    positions = np.array(poses)[1:, :2]
    noises = rng.normal(0, [SPEED_NOISE, YAW_RATE_NOISE], (PERIOD_COUNT, 2))

    fixes = {}
    is_lost = False
    for row in range(GPS_INTERVAL - 1, PERIOD_COUNT, GPS_INTERVAL):
        is_lost = not is_lost and rng.random() < GPS_LOSS
        if not is_lost:
            delay = int(rng.integers(*GPS_DELAYS, endpoint=True))
            fixes[row + delay] = positions[row] + rng.normal(0, GPS_NOISE, 2), delay
    odometry = np.column_stack([speeds, yaw_rates]) + noises
    return Drive(positions, odometry, fixes, rng.normal(0, INITIAL_POSITION_ERROR, 2))


def run_netlmi(bank: netlmi.Bank, drive: Drive) -> Floats:
    """Return the estimated positions."""
    heading = INITIAL_HEADING + np.pi
    predictor = Predictor(
        bank,
        initial=[*drive.initial_position, np.cos(heading), np.sin(heading)],
        initial_error=[INITIAL_POSITION_ERROR, INITIAL_POSITION_ERROR, 2, 2],
        strict=True,
    )
    estimates = []
    for row, variables in enumerate(drive.odometry):
        packets = []
        if row in drive.fixes:
            (east, north), delay = drive.fixes[row]
            packets = [("gps_east", east, delay), ("gps_north", north, delay)]
        estimates.append(predictor.step(packets, scheduling=variables))
    return np.array(estimates)


def run_ekf(drive: Drive, heading_error: float, noise_factor: float) -> Floats:
    """Return the positions of a three-state EKF, which applies each fix at its timestamp."""
    odometry_covariance = np.diag(np.square([SPEED_NOISE, YAW_RATE_NOISE])) * noise_factor**2

    def predict(pose: Floats, P: Floats, row: int) -> tuple[Floats, Floats]:
        next_pose = advance_pose(pose, *drive.odometry[row])
        east, north, turn = next_pose - pose
        direction = pose[2] + turn / 2
        F = np.array([[1, 0, -north], [0, 1, east], [0, 0, 1]])
        G = PERIOD * np.array(
            [[np.cos(direction), -north / 2], [np.sin(direction), east / 2], [0, 1]]
        )
        return next_pose, F @ P @ F.T + G @ odometry_covariance @ G.T

    pose = np.array([*drive.initial_position, INITIAL_HEADING + heading_error])
    P = np.diag(np.square([INITIAL_POSITION_ERROR, INITIAL_POSITION_ERROR, EKF_HEADING_STD]))
    history, estimates = [], []
    for row in range(PERIOD_COUNT):
        pose, P = predict(pose, P, row)
        history.append((pose, P))
        if row in drive.fixes:  # the fixes arrive in order
            position, delay = drive.fixes[row]
            pose, P = history[row - delay]
            K = P[:, :2] @ np.linalg.inv(P[:2, :2] + GPS_NOISE**2 * np.eye(2))
            pose, P = pose + K @ (position - pose[:2]), P - K @ P[:2]
            for later_row in range(row - delay + 1, row + 1):
                history[later_row] = pose, P = predict(pose, P, later_row)
        estimates.append(pose[:2])
    return np.array(estimates)


def draw_figure(bank: netlmi.Bank, drive: Drive, estimates: dict[str, Floats]) -> None:
    times = PERIOD * np.arange(1, PERIOD_COUNT + 1)
    colours = {"EKF": plotting.ORANGE, "netlmi": plotting.BLUE}
    fixes = np.array([position for position, _ in drive.fixes.values()])
    with plotting.create_figure(9.6, 3.1) as figure:
        path, start, error = figure.subplots(1, 3, width_ratios=[1.15, 1, 2])
        start_rows = slice(round(8 / PERIOD))
        for axes, rows, title in [
            (path, slice(None), "40 s of driving"),
            (start, start_rows, "the first 8 s"),
        ]:
            axes.plot(*drive.positions[rows].T, color=plotting.LIGHT_GREY, lw=5, label="true path")
            for name, colour in colours.items():
                axes.plot(*estimates[name][rows].T, color=colour, lw=1.1, label=name)
            axes.set(title=title, xlabel="east, m")
            axes.set_aspect("equal", adjustable="datalim")
            axes.grid(False)
        start_fixes = fixes[np.array(list(drive.fixes)) < start_rows.stop]
        start.plot(*start_fixes.T, ".", color=plotting.TEXT_COLOR, ms=2.5, label="GPS")
        path.set_ylabel("north, m")

        for name, colour in colours.items():
            error.plot(
                times,
                np.linalg.norm(estimates[name] - drive.positions, axis=1),
                color=colour,
                lw=0.9,
            )
        error.axhline(
            bank.std,
            color=plotting.TEXT_COLOR,
            ls="--",
            lw=0.9,
            label=f"netlmi's proved std, {format_upper_bound(bank.std, 3)} m",
        )
        error.set(title="position error, m", xlabel="seconds", xlim=(0, times[-1]))
        error.set(yscale="log", ylim=(0.03, 100))
        error.yaxis.set_major_formatter("{x:g}")
        legend = dict(zip(*start.get_legend_handles_labels()[::-1], strict=True))
        legend |= dict(zip(*error.get_legend_handles_labels()[::-1], strict=True))
        figure.legend(legend.values(), legend, loc="outside upper center", ncols=len(legend))
        figure.savefig(ROOT / "docs" / "vehicle.png", dpi=140, metadata={"Software": None})


def main() -> None:
    bank = netlmi.design(netlmi.load_spec(ROOT / "configs" / "car.yaml"), criterion="variance")
    squared_errors = {name: [] for name in ["netlmi", *EKF_TUNINGS]}
    for seed in range(RUN_COUNT):
        drive = simulate_drive(seed)
        estimates = {name: run_ekf(drive, *tuning) for name, tuning in EKF_TUNINGS.items()}
        estimates["netlmi"] = run_netlmi(bank, drive)
        for name, positions in estimates.items():
            squared_errors[name].append(np.sum((positions - drive.positions) ** 2, axis=1))
        if seed == 0:
            draw_figure(bank, drive, estimates)
    windows = [slice(round(start / PERIOD), round(end / PERIOD)) for start, end in WINDOWS.values()]
    rows = [
        [name, *(f"{np.sqrt(np.array(squares)[:, window].mean()):.3g}" for window in windows)]
        for name, squares in squared_errors.items()
    ]
    print_table(["RMS position error, m", *WINDOWS], rows)


if __name__ == "__main__":
    main()
