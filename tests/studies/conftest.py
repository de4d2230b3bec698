import pytest

from netlmi.spec import build_spec


@pytest.fixture(scope="session")
def make_scalar_spec():
    """Return a factory of specs with one unstable state, which are fast to design."""

    def build_scalar_spec(noise_rms=1, gaps=1, C=1):
        return build_spec(
            plant={"A": 1.1, "disturbance_rms": 1},
            sensors={"gps": {"C": C, "noise_rms": noise_rms, "delays": 0}},
            network={"gaps": gaps},
            design={"lyapunov": "common", "solver": "structured"},  # no worker imports cvxpy
        )

    return build_scalar_spec
