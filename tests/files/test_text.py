import os
import stat

import pytest

import sparsefir as sf
from sparsefir._io.atomic import write_atomically
from sparsefir._io.text import parse_json, read_text, read_toml

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_toml_reads_the_same_however_it_was_saved(tmp_path, encoding, newline):
    path = tmp_path / "settings.toml"
    path.write_text('# caf\xe9\nname = "\u20ac"\n[a]\nb = 1\n', encoding=encoding, newline=newline)
    assert read_toml(path) == {"name": "\u20ac", "a": {"b": 1}}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a = \u201cb\u201d", r"line 1.*u201c"),
        ('a = "C:\\Users\\me"', "line 1.*Users"),
        ("a = 1\na = 2\n", "line 2"),
        ("a = " + "[" * 5000 + "]" * 5000, "nesting"),
        ("a = " + "[" * 40 + "]" * 40, "nesting"),
        ("a." * 100_000 + "a = 1", "nesting"),
        ("#" * 2**21, "limit of 1 MiB"),
        ("a = 1\0\0", "not text"),
    ],
    ids=lambda value: value[:12].replace("\0", ""),
)
def test_bad_toml_names_the_file_and_the_cause(tmp_path, text, message):
    path = tmp_path / "settings.toml"
    path.write_text(text, encoding="utf-8")
    with pytest.raises(sf.InputError, match=message) as caught:
        read_toml(path)
    assert str(caught.value).count("settings.toml") == 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ('{"a": [1, 2,]}', "line 1 column 1[23]"),
        ('{"a": 1 // one\n}', "line 1.*// one"),
        ("{'a': 1}", "double quotes"),
        ('{"a": [1, 2', "line 1 column 12"),
        ("```json\n{}\n```", "```json"),
        ('{"a": 1, "a": 2}', "twice"),
        ("[" * 33 + "]" * 33, "nesting"),
        pytest.param("1" * 5000, "digits", id="digits"),
    ],
)
def test_bad_json_names_the_cause(text, message):
    with pytest.raises(sf.InputError, match=message):
        parse_json(text)


@pytest.mark.parametrize(
    "text",
    [
        "# \u0414\u0430\u0432\u043b\u0435\u043d\u0438\u0435\na = 1\n",
        ",\xe9,\xe8\n\xe0,1,0\n",
        "x,\u2713,\u2713\n",
    ],
)
def test_short_utf8_is_never_taken_for_another_encoding(tmp_path, text):
    (tmp_path / "short.txt").write_bytes(text.encode())
    assert read_text(tmp_path / "short.txt") == text


def test_brackets_in_strings_are_not_nesting():
    assert parse_json('["\\"' + "[" * 50 + '"]') == ['"' + "[" * 50]


@pytest.mark.parametrize("name", ["absent", ".", "", "a\0b", None, 3])
def test_what_is_not_a_file_is_refused(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(sf.InputError):
        read_text(name)


@pytest.mark.parametrize("step", ["fsync", "replace"])
@pytest.mark.parametrize(
    ("failure", "raised"),
    [(OSError(28, "No space left"), sf.InputError), (KeyboardInterrupt(), KeyboardInterrupt)],
)
def test_a_failed_write_leaves_the_old_file_alone(tmp_path, monkeypatch, step, failure, raised):
    path = tmp_path / "result.json"
    path.write_text("old")

    def fail(*arguments):
        raise failure

    with monkeypatch.context() as patch, pytest.raises(raised):
        patch.setattr(os, step, fail)
        write_atomically(path, "new")
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="links and modes")
def test_a_write_follows_a_link_and_keeps_the_mode(tmp_path):
    real, link = tmp_path / "real", tmp_path / "link"
    real.write_text("old")
    real.chmod(0o640)
    link.symlink_to(real)
    write_atomically(link, b"new")
    assert link.is_symlink()
    assert (real.read_text(), stat.S_IMODE(real.stat().st_mode)) == ("new", 0o640)


@pytest.mark.parametrize(("name", "message"), [("absent/a.json", "folder"), (".", "Cannot write")])
def test_a_place_that_cannot_be_written_is_named(tmp_path, name, message):
    with pytest.raises(sf.InputError, match=message):
        write_atomically(tmp_path / name, "new")
