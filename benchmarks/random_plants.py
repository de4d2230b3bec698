"""Design seeded random detectable plants, and count the outcomes.

    python -m benchmarks.random_plants [COUNT]

The exit status is 1 if any outcome is a solver failure, or a bank with no lower bound.
"""

import os
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import netlmi

GAIN_KINDS = ("scheduled", "constant", "linear", "quadratic")
STRUCTURES = ("backcast", "delay-line")
SMALL_PLANT_COUNT, DEFAULT_COUNT = 200, 280
FAILURE_OUTCOMES = ("solver failure", "lost lower bound")


def generate_random_spec(seed: int) -> netlmi.Spec:
    """Return a spec with 2 to 8 states, or 9 to 20 if `seed` is at least SMALL_PLANT_COUNT.

    Successive seeds cycle through the gain kinds, the structures and stability.
    The sensors' rows are dense and the poles distinct, so each sensor alone detects the plant.
    """
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 9) if seed < SMALL_PLANT_COUNT else rng.integers(9, 21)
    m, q = rng.integers(1, 4), rng.integers(1, 4)
    spectral_radius = rng.uniform(1.01, 1.3) if seed // 8 % 2 else rng.uniform(0.6, 0.99)
    A, k = np.zeros((n, n)), 0
    while k < n:
        pole_magnitude = spectral_radius if k == 0 else rng.uniform(0.3, spectral_radius)
        if k + 1 < n and rng.random() < 0.5:
            angle = rng.uniform(0.05, 1.5)
            c, s = pole_magnitude * np.cos(angle), pole_magnitude * np.sin(angle)
            A[k : k + 2, k : k + 2] = [[c, s], [-s, c]]
            k += 2
        else:
            A[k, k] = pole_magnitude * rng.choice([1, 1, 1, -1])
            k += 1
    T = rng.standard_normal((n, n))
    sensors = {
        f"s{i}": {
            "C": rng.standard_normal(n),
            "noise_rms": 10 ** rng.uniform(-2.5, 0) * (rng.random() > 0.1),
            "delays": range(rng.integers(0, 2), rng.integers(2, 5)),
        }
        for i in range(m)
    }
    return netlmi.build_spec(
        name=f"random-{seed}",
        plant={
            "A": T @ A @ np.linalg.inv(T),
            "Bw": rng.standard_normal((n, q)),
            "disturbance_rms": 10 ** rng.uniform(-2, 0),
        },
        outputs={"C": rng.standard_normal((rng.integers(1, 3), n))},
        sensors=sensors,
        network={"gaps": range(1, rng.integers(2, 8)), "patterns": str(rng.choice(["any", "all"]))},
        design={"gains": GAIN_KINDS[seed % 4], "structure": STRUCTURES[seed // 4 % 2]},
    )


def run_design(seed: int) -> tuple[str, str]:
    """Design the plant of `seed`, and return the outcome and a log line."""
    spec = generate_random_spec(seed)
    start = time.perf_counter()
    try:
        bank = netlmi.design(spec)
        is_within_tolerance = bank.rms <= bank.lower_bound * (1 + spec.design.tolerance)
        result = "verified" if is_within_tolerance else "verified, outside the tolerance"
        result = result if bank.lower_bound or bank.rms < 1e-4 else "lost lower bound"
        detail = f"rms {bank.rms:.6g}, lower bound {bank.lower_bound:.6g}"
    except netlmi.NoDesignError as error:
        result, detail = "no design exists", str(error).splitlines()[0][16:90]
    except netlmi.InputError as error:
        result, detail = "refused", str(error)[:74]
    except netlmi.SolverError as error:
        result, detail = "solver failure", str(error)
    kind = f"{len(spec.plant.A)} states, {spec.design.gains}, {spec.design.structure}"
    return result, f"{seed:3} {kind:32} {time.perf_counter() - start:5.1f} s  {result}: {detail}"


def main() -> int:
    counts: Counter[str] = Counter()
    with ProcessPoolExecutor(min(os.cpu_count() or 1, 8)) as pool:
        for result, line in pool.map(
            run_design, range(int(sys.argv[1]) if sys.argv[1:] else DEFAULT_COUNT)
        ):
            counts[result] += 1
            print(line, file=sys.stderr, flush=True)
    for result, count in sorted(counts.items()):
        print(f"{count:4} {result}")
    failure_count = sum(counts[outcome] for outcome in FAILURE_OUTCOMES)
    print(f"{failure_count:4} solver failures or lost lower bounds in {counts.total()} plants")
    return int(failure_count > 0)


if __name__ == "__main__":
    sys.exit(main())
