"""Labels in CSV files are not parsed as data, and names match the labels of a model."""

from itertools import permutations

import numpy as np
import pytest

from netlmi import InputError
from netlmi.spec import build_spec

pd = pytest.importorskip("pandas")
control = pytest.importorskip("control")

SENSORS = {"sensors": {"y": {"C": 0, "noise_rms": 1, "delays": 0}}, "network": {"gaps": 1}}


def load_matrix(key, path, shape):
    """Load the matrix of this `shape` from `path` under `key`.

    Return it and the spec's warnings.
    """
    n = shape[key == "C" or key == "sensor"]
    tree = SENSORS | {"plant": {"A": np.eye(n), "disturbance_rms": 1}}
    if key == "sensor":
        tree["sensors"] = {"y": {"C": path, "noise_rms": 1, "delays": 0}}
    elif key == "C":
        tree["outputs"] = {"C": path}
    else:
        tree["plant"][key] = path
    spec = build_spec(tree)
    matrices = {"sensor": [sensor.C for sensor in spec.sensors], "C": spec.outputs.C}
    return np.array(matrices[key] if key in matrices else getattr(spec.plant, key)), spec.warnings


def generate_frames(values):
    """Yield `values` as DataFrames with every kind of label."""
    rows, columns = (
        [f"{prefix}{index}" for index in range(size)]
        for prefix, size in zip("rc", values.shape, strict=True)
    )
    yield pd.DataFrame(values)
    yield pd.DataFrame(values, columns=columns)
    yield pd.DataFrame(values, rows, columns)
    yield pd.DataFrame(values, rows, columns).rename_axis("state")
    yield pd.DataFrame(values).rename_axis("k")
    yield pd.DataFrame(values, columns=columns).rename_axis("k")


@pytest.mark.parametrize("key", ["A", "Bw", "C", "sensor"])
def test_pandas_csv_loads_correctly_or_is_rejected(tmp_path, key):
    rng, path, correct_count = np.random.default_rng(0), tmp_path / "m.csv", 0
    shapes = [(2, 2), (3, 3)] + [(2, 1), (1, 2), (3, 2), (2, 3)] * (key != "A")
    for shape in shapes:
        for values in (rng.integers(-9, 9, shape) / 4, rng.integers(2, 9, shape)):
            for index, frame in enumerate(generate_frames(values)):
                style = [{}, {"sep": ";", "decimal": ","}, {"sep": "\t"}][rng.integers(3)]
                for labels in ({}, {"index": False}, {"header": False}, {"index_label": False}):
                    frame.to_csv(path, **style, **labels)
                    try:
                        matrix, warnings = load_matrix(key, path, shape)
                    except InputError:
                        assert labels or index > 3, path.read_text()  # default options must load
                    else:
                        is_correct = np.array_equal(matrix, values)
                        # A single row of integers with the index 0 is indistinguishable from data.
                        assert is_correct or (warnings and matrix.shape == (1, 3)), path.read_text()
                        correct_count += is_correct
    assert correct_count > len(shapes) * 2 * 6 * 2


@pytest.mark.parametrize(
    ("text", "key", "expected", "has_warning"),
    [
        ("0,1\n0.5,2.0\n3.0,4.0\n", "A", [[0.5, 2], [3, 4]], True),
        (",Unnamed: 0,a\n0,0,0.5\n1,1,2.0\n", "Bw", [[0.5], [2]], False),
        (",index,a\n0,4,0.5\n1,7,2.0\n", "Bw", [[0.5], [2]], False),
        ('"","V1"\n"1",0.5\n"2",2\n', "Bw", [[0.5], [2]], False),
        (",a,b\n7,1,2\n3,3,4\n", "Bw", [[1, 2], [3, 4]], False),
        ("0\n1\n", "Bw", [[0], [1]], False),
        ("0,1\n-2,3\n", "A", [[0, 1], [-2, 3]], False),
        ("0.0,1.0\n1.0,0.0\n", "C", [[0, 1], [1, 0]], False),
        ("0,0.5\n1,2\n", "Bw", [[0, 0.5], [1, 2]], True),
    ],
)
def test_ambiguous_labels_cause_warning(tmp_path, text, key, expected, has_warning):
    (tmp_path / "m.csv").write_text(text)
    matrix, warnings = load_matrix(key, tmp_path / "m.csv", (2, 2))
    assert (matrix.tolist(), len(warnings)) == (expected, has_warning)


@pytest.mark.parametrize("text", [",0.5\n1,2\n3,4\n", ",1\n3,4\n5,6\n", "a,0,1\nb,2,3\n"])
def test_numeric_row_is_not_parsed_as_header(tmp_path, text):
    (tmp_path / "m.csv").write_text(text)
    with pytest.raises(InputError, match="line 1, column 1"):
        load_matrix("C", tmp_path / "m.csv", (2, 2))


def test_time_index_is_not_parsed_as_data(tmp_path):
    pd.DataFrame({"w": [0.5, 2]}, [0.0, 0.1]).to_csv(tmp_path / "m.csv")
    with pytest.raises(InputError, match="ambiguous"):
        load_matrix("Bw", tmp_path / "m.csv", (2, 1))


B, C, D = [[1, 2, 3], [4, 5, 6]], [[1, 0], [0, 1], [1, 1]], [[7, 0, 0], [8, 0, 0], [9, 0, 0]]
LABELS = {"states": ["h", "v"], "inputs": ["force", "wind", "Öl"], "outputs": ["a", "b", "c"]}


def build_from_model(labels=LABELS, inputs=LABELS["inputs"], **sections):
    return build_spec(
        control.ss(np.eye(2), B, C, D, 0.1, **labels),
        plant={"disturbance_rms": 1} | sections.pop("plant", {}),
        inputs={name: {"rate_rms": index} for index, name in enumerate(inputs)},
        **SENSORS | sections,
    )


@pytest.mark.parametrize("names", [("force", "wind", "Öl"), ("thrust", "wind", "O\u0308l")])
def test_labelled_input_keeps_column(names):
    for permutation in permutations(names):
        spec = build_from_model(inputs=permutation)
        assert [plant_input.rate_rms for plant_input in spec.inputs] == [
            permutation.index(name) for name in names
        ]
        assert spec.plant.B.tolist() == B


def test_unlabelled_names_match_by_position():
    assert [plant_input.name for plant_input in build_from_model(inputs="zyx").inputs] == list(
        "zyx"
    )
    assert [
        plant_input.name for plant_input in build_from_model(inputs=["wind", "z", "y"]).inputs
    ] == [
        "z",
        "wind",
        "y",
    ]
    assert [
        plant_input.name for plant_input in build_from_model({}, ["u[2]", "u2", "z"]).inputs
    ] == ["z", "u2", "u[2]"]
    assert build_from_model(outputs={"names": ["z", "y", "x"]}).outputs.C.tolist() == C


@pytest.mark.parametrize(
    ("names", "rows"), [("cab", [2, 0, 1]), ("bzc", [1, 0, 2]), ("c", [2]), ("ca", [2, 0])]
)
def test_labelled_output_keeps_row(names, rows):
    outputs = build_from_model(outputs={"names": list(names)}).outputs
    assert outputs.names == tuple(names)
    assert (outputs.C.tolist(), outputs.D.tolist()) == (
        [C[index] for index in rows],
        [D[index] for index in rows],
    )


def test_output_name_selects_state():
    plant = {"A": np.eye(2), "disturbance_rms": 1, "states": ["h", "v"]}
    for names, expected in [("vh", [[0, 1], [1, 0]]), ("v", [[0, 1]]), ("pq", [[1, 0], [0, 1]])]:
        spec = build_spec(SENSORS, plant=plant, outputs={"names": list(names)})
        assert spec.outputs.C.tolist() == expected


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"plant": {"states": ["v", "z"]}}, "plant.states: the model's states are h, v"),
        ({"inputs": ["Wind", "a", "b"]}, "inputs: .* only in its letter case"),
        ({"inputs": ["wind"]}, "inputs: the model has the inputs force, wind, Öl"),
        ({"outputs": {"names": ["a", "z"]}}, "outputs.names: has 2 names"),
        ({"plant": {"period": "20Hz"}}, "plant.period: is 0.05, but the model"),
    ],
)
def test_conflicts_with_model_are_rejected(keys, message):
    with pytest.raises(InputError, match=message):
        build_from_model(**keys)
    assert build_from_model(plant={"period": "100ms", "states": ["z", "v"]}).plant.period == 0.1
