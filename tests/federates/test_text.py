import os

import pytest
from hypothesis import given
from hypothesis import strategies as st

from voltpursuit.federates.text import decode_text, did_you_mean, find_file, nearest, read_text
from voltpursuit.solver.errors import InputError

TEXT = "! Süd – 25 °C\nNew Line.a length=1\n"
WIDE = ["utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", *WIDE])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", "\r\r\n"])
def test_every_way_of_saving_gives_the_same_text(tmp_path, encoding, line_end):
    path = tmp_path / "a.dss"
    path.write_bytes(TEXT.replace("\n", line_end).encode(encoding))
    assert read_text(path) == TEXT


def test_a_code_page_letter_leaves_the_rest_of_utf8_alone():
    assert decode_text("W/m² ".encode() + b"caf\xe9\x1a", "a") == "W/m² café"


@given(st.binary(max_size=60))
def test_any_bytes_give_valid_text_or_a_message(data):
    try:
        text = decode_text(data, "a")
    except InputError as error:
        text = error.cure
    assert text.encode().decode() == text
    assert "\x00" not in text


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"PK\x03\x04rest", "Office"),
        (b"\x1f\x8b\x08", "gzip"),
        (b"\x7fELF\x02\x01\x01\x00\x03abcdefgh", "not a text file"),
        ("abc".encode("utf-16")[:-1], "cut short"),
        (b"x" * 1001, "limit"),
    ],
)
def test_what_is_not_text_is_named(tmp_path, data, cause):
    (tmp_path / "a").write_bytes(data)
    with pytest.raises(InputError, match=cause):
        read_text(tmp_path / "a", 1000)


def test_folders_pipes_and_missing_files_are_refused_without_waiting(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "cloud.csv").touch()
    for name, cause in [("", "folder"), ("pipe", "pipe"), ("clod.csv", "mean 'cloud.csv'")]:
        with pytest.raises(InputError, match=cause):
            read_text(tmp_path / name)


@pytest.mark.parametrize(
    "name",
    [
        "My Data/Sun.csv",
        r"my data\SUN.CSV",
        r".\My Data\..\my data\sun.csv",
        r"C:\Users\me\study\My Data\sun.csv",
        r"\\server\share\My Data\sun.csv",
    ],
)
def test_files_are_found_as_windows_finds_them(tmp_path, name):
    (tmp_path / "My Data").mkdir()
    (tmp_path / "My Data/Sun.csv").touch()
    assert find_file(tmp_path, name).samefile(tmp_path / "My Data/Sun.csv")


def test_letter_case_is_never_guessed_between_two_files(tmp_path):
    (tmp_path / "Sun.csv").touch()
    (tmp_path / "sun.csv").touch()
    assert find_file(tmp_path, "sun.csv").name == "sun.csv"
    assert not find_file(tmp_path, "moon.csv").exists()
    with pytest.raises(InputError, match=r"Sun\.csv or sun\.csv"):
        find_file(tmp_path, "SUN.csv")


def test_near_matches_keep_their_spelling():
    assert nearest("vmin", ["v_max", "V_Min", "ampacity"])[0] == "V_Min"
    assert nearest("factor", ["min_power_factor", "v_max"]) == ["min_power_factor"]
    assert did_you_mean("zebra", ["v_min"]) == ""
