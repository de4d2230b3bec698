"""Design seeded random multirate plants, and print each outcome.

python -m benchmarks.multirate_plants [FIRST_SEED] [COUNT]
"""

import sys
import time
import warnings
from typing import Any

import numpy as np
from scipy.linalg import block_diag

import netlmi
from netlmi.errors import NetlmiError

KINDS = ("stable", "integrators", "oscillators", "unstable", "stiff", "degenerate")


def generate_dynamics(kind: str, n: int, random: np.random.Generator) -> np.ndarray:
    """Return a continuous `n` × `n` A of this `kind`, for sensors that sample at 1 Hz or more."""
    if kind in ("integrators", "degenerate"):
        return np.diag(random.random(n - 1) < 0.75, 1) * 10 ** random.uniform(-1, 0.5)
    if kind == "oscillators":
        frequencies = 10 ** random.uniform(-1, 0.3, n // 2)
        pairs = [w * np.array([[0, 1], [-1, -random.choice([0, 0.04, 0.6])]]) for w in frequencies]
        return block_diag(*pairs, *[[[-1.0]]] * (n % 2))
    poles = -(10 ** random.uniform(-2, 3 if kind == "stiff" else 1, n))
    if kind == "unstable":
        poles[0] = 10 ** random.uniform(-1, 0.3)
    modes = np.eye(n) + random.normal(size=(n, n)) / 3
    return modes * poles @ np.linalg.inv(modes)


def generate_random_spec(
    seed: int, max_states: int = 6, max_loop_rate: float = 2000
) -> dict[str, Any]:
    """Return a spec with two to four packets, and state scales that differ by up to 10⁶."""
    random = np.random.default_rng(seed)
    kind = KINDS[seed % len(KINDS)]
    n = int(random.integers(2, max_states + 1))
    state_scales = 10 ** random.uniform(-3, 3, n)
    loop_rate = 10 ** random.uniform(1, np.log10(max_loop_rate))
    Bw = random.normal(size=(n, random.integers(1, n + 1)))
    if kind == "degenerate":  # some states are undisturbed
        Bw[random.integers(1, n) :] = 0
    sensors = {}
    for k in range(random.integers(2, 5)):
        rate = min(10 ** random.uniform(0.2, 2.5), loop_rate)
        latency = random.uniform(0, 0.3) * random.choice([0, 0.1, 1])
        axes = int(random.integers(1, 3))
        sensors[f"s{k}"] = {
            "C": (random.normal(size=(axes, n)) / state_scales).tolist(),
            "noise_rms": 0 if kind == "degenerate" and k == 1 else 10 ** random.uniform(-3, 0),
            "rate": rate,
            "max_lost": int(random.integers(0, 3)),
            "delays": f"{latency:.4f}s..{latency * random.uniform(1, 2):.4f}s",
        }
    if random.random() < 0.3:
        sensors["s0"]["bias"] = {"rms": 0.1, "time_constant": "100s"}
    return {
        "plant": {
            "continuous": True,
            "period": 1 / loop_rate,
            "A": (
                generate_dynamics(kind, n, random) * state_scales[:, None] / state_scales
            ).tolist(),
            "Bw": (Bw * state_scales[:, None]).tolist(),
            "disturbance_rms": (10 ** random.uniform(-2, 1, Bw.shape[1])).tolist(),
        },
        "outputs": {"C": (random.normal(size=(random.integers(1, 3), n)) / state_scales).tolist()},
        "sensors": sensors,
    }


def run_design(spec: netlmi.Spec, criterion: str) -> str:
    start = time.process_time()
    try:
        bank = netlmi.design(spec, criterion=criterion, structure="horizon")
    except NetlmiError as error:
        outcome = type(error).__name__
    else:
        gap = bank.optimality_gap
        outcome = f"{bank.objective:.4g} (gap {'none' if gap is None else f'{gap:.2%}'})"
    return f"{outcome:<26} {time.process_time() - start:4.1f} s"


def main(first_seed: int = 0, count: int = 48) -> None:
    warnings.simplefilter("ignore")
    for seed in range(first_seed, first_seed + count):
        spec = netlmi.build_spec(generate_random_spec(seed))
        outcomes = [run_design(spec, criterion) for criterion in ("variance", "guaranteed")]
        print(f"{seed:3} {KINDS[seed % len(KINDS)]:<12}", *outcomes, sep="  ", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
