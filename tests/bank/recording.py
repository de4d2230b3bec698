"""Record the stored banks of format versions 3 and later, and the estimates that they give."""

import json
from pathlib import Path

import numpy as np

import netlmi
from netlmi.runtime import Predictor

ROOT = Path(__file__).parents[2]


def compute_estimates(bank, period_count):
    """Return the outputs of ten evenly spaced periods. All sensors report in every second one."""
    predictor = Predictor(bank)
    delays = bank.schedule.longest.tolist()
    estimates = []
    for t in range(1, period_count + 1):
        samples = [
            (sensor, 0.2 * np.sin(0.05 * t + index), delays[index])
            for index, sensor in enumerate(bank.model.sensors)
        ]
        u = 0.5 * np.cos(0.1 * t + np.arange(len(bank.model.inputs)))
        # The Predictor of version 3 has no parameter `scheduling`.
        is_scheduled = getattr(bank, "scheduling", None) is not None
        options = {"scheduling": [0.6 + 0.4 * np.sin(t)]} if is_scheduled else {}
        y = predictor.step(samples if t % 2 == 0 and t > max(delays) else (), u, **options)
        if t % (period_count // 10) == 0:
            estimates.append(y.tolist())
    return estimates


def write_fixtures(directory, designs, period_count):
    """Save a bank for each (spec path, criterion) of `designs`, and write expected.json."""
    expected = {}
    for name, (spec_path, criterion) in designs.items():
        bank = netlmi.design(netlmi.load_spec(ROOT / spec_path), criterion=criterion)
        bank.save(directory / f"{name}.h5")
        bound = bank.std if criterion == "variance" else bank.rms
        expected[name] = {"bound": bound, "estimates": compute_estimates(bank, period_count)}
    (directory / "expected.json").write_text(json.dumps(expected) + "\n", "utf-8")
