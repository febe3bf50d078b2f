"""Settings in files and on the command line."""

import pytest

from egta import InputError
from egta.settings.layers import parse_value, read_table

TEXTS = {
    "a.toml": '# caf\xe9\n[game]\nbar = [2, 3]\nmap = """\nB.\n.S\n"""\n',
    "a.json": '{\n"game": {"bar": [2, 3],\n"map": "B.\\n.S\\n"}}\n',
}


@pytest.mark.parametrize("name", TEXTS)
@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_a_file_reads_the_same_however_it_was_saved(name, line_end, encoding, tmp_path):
    (tmp_path / name).write_text(TEXTS[name], encoding, newline=line_end)
    assert read_table(tmp_path / name) == {"game": {"bar": [2, 3], "map": "B.\n.S\n"}}


@pytest.mark.parametrize(
    ("text", "quoted"),
    [
        ("seed = 1\r\nbar = (2, 3)\r\nsize = 4\r\n", "'bar = (2, 3)'"),
        ("seed = 1\noracle = \u201cppo\u201d\n", "'oracle = \u201cppo\u201d'"),
        ("seed\xa0= 1\n", "'seed\\xa0= 1'"),
        ('{"seed": 1,\n"size" 4}', "'\"size\" 4}'"),
        ("seed = " + "x" * 10_000 + "\n", "'seed = xxx"),
        ("seed = 1\nsize =", "end of document"),
    ],
    ids=range(6),
)
def test_an_error_quotes_the_line(text, quoted, tmp_path):
    path = tmp_path / "a.toml"
    path.write_bytes(text.encode())
    with pytest.raises(InputError) as error:
        read_table(path)
    assert quoted in str(error.value)
    assert len(str(error.value)) < len(str(path)) + 200


def test_nesting_is_limited_and_a_map_is_no_long_key(tmp_path):
    path = tmp_path / "a.toml"
    path.write_text(f"a{'.a' * 15} = 1\nmap = '{'.B' * 40}'\n")
    assert read_table(path)["map"] == ".B" * 40
    for text in (f"a{'.a' * 16} = 1", f"a = {'[' * 18}{']' * 18}", f"a = {'[' * 5000}"):
        path.write_text(text)
        with pytest.raises(InputError, match="nested 16 deep"):
            read_table(path)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("(2,3)", [2, 3]),
        ("{net_arch=(8, 8)}", {"net_arch": [8, 8]}),
        ("['a (1)']", ["a (1)"]),
        ("runs/a (1)", "runs/a (1)"),
        ("True", True),
        (".5", 0.5),
        ("007", 7),
        ("2024-01-02", "2024-01-02"),
    ],
)
def test_a_value_on_the_command_line(text, value):
    assert repr(parse_value(text)) == repr(value)
