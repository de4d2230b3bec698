"""Matrices from .npy, .csv and .mat files."""

import json
import sys
from pathlib import Path
from subprocess import PIPE, Popen

import h5py
import numpy as np
import pytest
from scipy import io, sparse

from netlmi import InputError
from netlmi.spec import dump_spec, parse_spec

INLINE_A = "[[0, 1], [-0.5, 1.5]]"
A = np.array([[0, 1], [-0.5, 1.5]])


def save_v73(path, **variables):
    """Save `variables` in MATLAB's -v7.3 layout: a 512-byte header, then column-major HDF5."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            file[name] = value.T
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


@pytest.mark.parametrize(
    ("reference", "save"),
    [
        ("a.npy", lambda path: np.save(path, A)),
        ("a.npy", lambda path: np.save(path, np.asfortranarray(A).astype(">f4"))),
        ("a.csv", lambda path: np.savetxt(path, A)),
        ("a.csv", lambda path: np.savetxt(path, A, delimiter=",", header="the state matrix")),
        ("my plant.MAT", lambda path: io.savemat(str(path), {"B": -A, "A": A}, appendmat=False)),
        ("a.mat", lambda path: io.savemat(path, {"A": sparse.csc_array(A)}, do_compression=True)),
        ("a.mat", lambda path: io.savemat(path, {"A": A}, format="4")),
        ("a.mat:Ad", lambda path: io.savemat(path, {"A": -A, "Ad": A})),
        ("a.mat", lambda path: save_v73(path, A=A, B=-A)),
    ],
)
def test_matrix_file_is_inlined_in_stored_spec(load, tmp_path, reference, save):
    path = tmp_path / reference.partition(":")[0]
    save(path)
    stored = dump_spec(load(INLINE_A, reference))
    path.unlink()
    assert dump_spec(parse_spec(stored)) == dump_spec(load())


@pytest.mark.parametrize(
    "text",
    [
        "0,1\n-0.5,1.5",
        "0, 1\r\n−0.5, 1.5\r\n",
        "0;1\n-0,5;1,5\n",
        "sep=;\n0;1;\n-0.5;1.5;\n;;\n",
        "0\t1\n-0,5\t1,5\n",
        '"0","1"\n"-0,5","1,5"\n',
        "State matrix, 2nd try\n\nx1,x2\n0,1\n\n-0.5,1.5\n",
        ",0,1\n,-0.5,1.5\n",
        "   0    1\n-0.5\u00a0 1.5\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_csv_accepts_spreadsheet_formats(load, tmp_path, text, encoding):
    (tmp_path / "a.csv").write_bytes(text.encode(encoding))
    assert np.array_equal(load(INLINE_A, "a.csv").plant.A, A)


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("0,1\n-0,5,1,5\n", "line 2 has 4 cells, but line 1 has 2"),
        ("1,,2\n3,4,5\n", "line 1, column 2"),
        ("nan,nan\n1,2\n", "line 1, column 1: NaN"),
        ("1,2\n#N/A,#N/A\n3,4\n", "line 2, column 1"),
        ("1.5,2\n3 m,4\n", "line 2, column 1"),
        ("a,1\nb,2\n", "line 1, column 1"),
        ("1,234\t2\n3\t4\n", "decimal comma or separate thousands"),
        ("1.234,5;2\n3;4\n", "could separate thousands"),
        ("0,25\n1,5\n", "both would fit"),
        ("1,2.5\n3,4\n5,6\n", "must be 2×k (a row for each state), but is 3×2"),
        ("x1,x2\n", "no row"),
    ],
)
def test_csv_rejects_invalid_or_ambiguous_content(load_error, tmp_path, text, reason):
    (tmp_path / "bw.csv").write_text(text)
    message = load_error("[[0.25], [1]]", "bw.csv")
    assert "tank.yaml:4: plant.Bw" in message
    assert reason in message


@pytest.mark.parametrize(
    ("name", "save", "reason"),
    [
        ("a.npy", lambda path: None, "no such file"),
        ("a.npy", lambda path: np.save(path, A.astype(object)), "not a .npy file of numbers"),
        ("a.npy", lambda path: np.save(path, A * 1j), "real numbers"),
        ("a.npy", lambda path: np.save(path, np.zeros((2, 2, 2))), "2×2×2"),
        ("a.npy", lambda path: np.save(path, np.zeros((400, 400), "i1")), "100,000 entries"),
        ("a.npy", lambda path: np.save(path, A + np.nan), "row 1, column 1: NaN"),
        ("a.mat", lambda path: path.write_text("A = [0 1]"), "not a .mat file"),
        ("a.mat", lambda path: io.savemat(path, {"Ad": A}), "no variable 'A'. Did you mean 'Ad'?"),
        ("a.mat", lambda path: io.savemat(path, {"A": {"a": A}}), "class struct"),
    ],
)
def test_binary_file_rejects_invalid_content(load_error, tmp_path, name, save, reason):
    save(tmp_path / name)
    message = load_error(INLINE_A, name)
    assert "tank.yaml:2: plant.A" in message
    assert reason in message


def test_mat_v73_matches_v7(load):
    """Compare two files that MATLAB wrote, from scipy's test data."""
    data = Path(io.matlab.__file__).parent / "tests" / "data"
    if not data.is_dir():
        pytest.skip("this scipy comes without its test files")
    v73_path, v7_path = (data / f"test{kind}_7.4_GLNX86.mat" for kind in ("hdf5", "double"))
    spec = load(
        "[[0.25], [1]]", "[1; 1]*p", "plant:", f"parameters:\n  p: {v73_path}:testdouble\nplant:"
    )
    assert np.array_equal(spec.plant.Bw[:1], io.loadmat(v7_path)["testdouble"])


def test_mat_v73_loads_while_locked(load, tmp_path):
    save_v73(tmp_path / "a.mat", A=A)
    script = "import h5py; file = h5py.File('a.mat', 'r+'); print(flush=True); input()"
    with Popen([sys.executable, "-c", script], cwd=tmp_path, stdin=PIPE, stdout=PIPE) as process:
        try:
            assert process.stdout.readline()
            assert np.array_equal(load(INLINE_A, "a.mat").plant.A, A)
        finally:
            process.kill()


def test_parse_spec_rejects_file_reference(load, tmp_path):
    np.save(tmp_path / "a.npy", A)
    tree = json.loads(dump_spec(load()))
    tree["plant"]["A"] = str(tmp_path / "a.npy")
    with pytest.raises(InputError, match="must be inline"):
        parse_spec(json.dumps(tree))
