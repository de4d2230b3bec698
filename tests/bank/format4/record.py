"""Write the fixtures in this directory, and the estimates that the runtime computes from them.

Run `python -m tests.bank.format4.record` only with
the release that introduced format version 4.
"""

from pathlib import Path

from tests.bank.recording import write_fixtures

DIRECTORY = Path(__file__).parent
PERIOD_COUNT = 100
# The entries that version 4 introduced are `scheduling`, `grid_proof` and `deadbands`.
DESIGNS = {
    "tanks-variance": ("tests/cases/valve-tanks.yaml", "variance"),
    "tanks-guaranteed": ("tests/cases/valve-tanks.yaml", "guaranteed"),
    "on-change": ("configs/on-change.yaml", "guaranteed"),
}


if __name__ == "__main__":
    write_fixtures(DIRECTORY, DESIGNS, PERIOD_COUNT)
