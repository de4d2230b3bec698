"""The HDF5 form of a horizon bank, and the interpolation of its Lyapunov matrix."""

from dataclasses import asdict

import h5py
import numpy as np
import pytest

import netlmi
from netlmi.bank.layout import to_content
from netlmi.bank.write import serialize_content
from netlmi.errors import InputError


@pytest.fixture(params=["variance", "guaranteed"])
def bank(request, design_bank):
    return design_bank("starter", structure="horizon", criterion=request.param)


def test_horizon_bank_round_trips_without_graph(bank, tmp_path):
    bank.save(tmp_path / "bank.h5")
    loaded = netlmi.Bank.load(tmp_path / "bank.h5")
    np.testing.assert_equal(asdict(loaded), asdict(bank))
    assert loaded.schedule.usable_gaps.tolist() == [1, 2, 3, 4]
    with h5py.File(tmp_path / "bank.h5") as file:
        assert file.attrs["format_version"] == 3
        assert "gains" not in file
        assert set(file["schedule"]) == {"packet", "delays", "max_silence"}


@pytest.mark.parametrize(
    ("path", "edit"),
    [
        ("horizon/knots", lambda a: a[::-1]),
        ("horizon/owner", lambda a: a + 1),
        ("horizon/limit", lambda a: a * 0),
        ("horizon/delay", lambda a: a + 1),
        ("horizon/gamma", lambda a: -a),
        ("horizon/slack", lambda a: a[:, 1:, 1:]),
        ("schedule/max_silence", lambda a: a + 10**12),
        ("schedule/packet", lambda a: a * 0),
        ("model/rows", lambda a: np.hstack([a, a])),
        ("model/structure", lambda a: np.array(b"backcast")),
        ("certificate/rms", lambda a: np.where(np.isfinite(a), np.inf, 1.0)),
    ],
)
def test_load_rejects_malformed_horizon_with_valid_checksum(bank, tmp_path, path, edit):
    content = to_content(bank)
    content[path] = np.asarray(edit(content[path]))
    (tmp_path / "bad.h5").write_bytes(serialize_content(content))
    with pytest.raises(InputError, match=r"must|does not fit|differ|not finite"):
        netlmi.Bank.load(tmp_path / "bad.h5")


def test_lyapunov_interpolates_linearly_between_knots(design_bank):
    horizon = design_bank("drone").horizon
    for timers in ([0, 0, 0], [50, 5, 43], horizon.limit, horizon.limit + 7):
        expected = sum(
            np.apply_along_axis(
                lambda P, i=i, timer=timer: np.interp(timer, horizon.knots[horizon.owner == i], P),
                0,
                horizon.P[horizon.owner == i],
            )
            for i, timer in enumerate(timers)
        )
        np.testing.assert_allclose(horizon.lyapunov(timers), expected, atol=1e-9 * expected.max())
