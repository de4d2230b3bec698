"""Write the fixtures in this directory, and the estimates that the runtime computes from them.

Run `python -m tests.bank.format3.record` only with
the package of commit b4b730f, the release of format version 3.
"""

from pathlib import Path

from tests.bank.recording import write_fixtures

DIRECTORY = Path(__file__).parent
PERIOD_COUNT = 200
# Each design has entries that version 3 introduced: `horizon`, the rest of `frame`, `tolerances`.
DESIGNS = {
    "drone": ("configs/drone.yaml", "variance"),
    "every-feature": ("tests/cases/every-feature.yaml", "variance"),
    "spring": ("tests/cases/spring.yaml", "guaranteed"),
}


if __name__ == "__main__":
    write_fixtures(DIRECTORY, DESIGNS, PERIOD_COUNT)
