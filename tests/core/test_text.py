import os
import random

import pytest

from netlmi import InputError
from netlmi.core.extras import import_extra
from netlmi.core.text import normalise_number_text, open_text, split_cells
from netlmi.logs.time.units import parse_periods

WIDE_ENCODINGS = [f"utf-{bits}-{byte_order}" for bits in (16, 32) for byte_order in ("le", "be")]
TEXT = "sensor;value\r\nFüllstand;1,5 €\n"


@pytest.mark.parametrize(
    ("bom", "encoding"),
    [
        ("", "cp1252"),
        *((bom, name) for bom in ("", "\ufeff") for name in ("utf-8", *WIDE_ENCODINGS)),
    ],
)
def test_open_text_detects_encoding(tmp_path, bom, encoding):
    (tmp_path / "a").write_bytes((bom + TEXT).encode(encoding))
    with open_text(tmp_path / "a") as file:
        assert file.read() == TEXT


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
@pytest.mark.parametrize("prefix_length", [4095, 2_000_000])
def test_open_text_detects_encoding_after_long_ascii_prefix(tmp_path, encoding, prefix_length):
    text = "a" * prefix_length + "ü"
    (tmp_path / "a").write_bytes(text.encode(encoding))
    with open_text(tmp_path / "a") as file:
        assert file.read() == text


@pytest.mark.parametrize("seed", range(5))
def test_open_text_decodes_random_tables(tmp_path, seed):
    rng = random.Random(seed)
    words = ["Füllstand", "°C", "µm", "±", "€", "“x”", "m²", "à côté", "Ø", "–", "y"]
    for encoding in ("utf-8", "cp1252", "utf-16", *WIDE_ENCODINGS):
        for row_count in (1, 3, 50, 9000):
            names = rng.sample(words, 2)
            text = "".join(f"{rng.choice(names)};{rng.random():.3f}\n" for _ in range(row_count))
            (tmp_path / "a").write_bytes(text.encode(encoding))
            with open_text(tmp_path / "a") as file:
                assert file.read() == text


@pytest.mark.skipif(os.name != "posix", reason="needs /dev/fd")
def test_open_text_reads_entire_pipe():
    reader, writer = os.pipe()
    os.write(writer, TEXT.encode("cp1252"))
    os.close(writer)
    with open_text(f"/dev/fd/{reader}") as file:
        assert file.read() == TEXT
    os.close(reader)


def test_open_text_uses_explicit_encoding(tmp_path):
    (tmp_path / "a").write_bytes("уровень".encode("cp1251"))
    with open_text(tmp_path / "a", "cp1251") as file:
        assert file.read() == "уровень"
    with pytest.raises(InputError, match="unknown encoding 'latin-99'"):
        open_text(tmp_path / "a", "latin-99")


def test_number_text_is_normalised_to_ascii():
    assert normalise_number_text("\u00a0−1e–3\u200e") == " -1e-3"


def test_missing_extra_error_has_install_command():
    assert import_extra("os", "plot") is os
    with pytest.raises(InputError, match=r'pip install "\.\[plot\]"'):
        import_extra("netlmi.absent", "plot")


def test_parse_periods_accepts_units():
    assert parse_periods(" 1.5 Min", "s", 1) == 90
    assert parse_periods("7e-2\u00a0ms", "s", 7e-5) == 1
    assert parse_periods("1period", "s", 5) == parse_periods("1 periods", "s", 5) == 1
    assert parse_periods("40", "ms", 0.01) == 4 and parse_periods("2 days", "s", 3600) == 48
    for text in ["", "s", "-1s", "1,5s", "5Hz", "1e999", "nan"]:
        with pytest.raises(InputError, match="not a duration"):
            parse_periods(text, "s", 1)


def test_split_cells_handles_quotes_and_whitespace():
    assert split_cells('a; "b;c";1,5', ";") == ["a", "b;c", "1,5"]
    assert split_cells("1 \t 2\t3", " ") == ["1", "2", "3"]
