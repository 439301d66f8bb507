"""From the bytes of a run file, as editors save them, and from `--set`, to nested tables."""

import codecs
import re
import tomllib
import unicodedata
from typing import Any

MAX_BYTES = 2**23
_DEEPEST = 32

# UTF-32 comes first, because its mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNDECODED = re.compile("[\udc80-\udcff]")
# The parser's time and memory grow as the square of a key's parts, so those are counted first.
_DEEP_KEY = re.compile(
    rf"""(?:^|[\[{{,])[ \t]*+(?:(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+\.[ \t]*+){{{_DEEPEST}}}""",
    re.MULTILINE,
)
_TOO_DEEP = "{} nests keys or lists more than {} deep. A key looks like section.key."
_ADVICE = (
    (r"=.*\b(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r"=\s*-?\d+,\d+\s*$", "Write numbers with a decimal point and no thousands separator."),
    (r"=\s*-?(\.\d|\d+\.(?!\d))", "Write digits on both sides of a decimal point."),
    (r"=\s*\(", "Write lists in square brackets."),
    (r'=\s*".*\\', "Put a path with backslashes in single quotes."),
    (r"=\s*(?!true|false)[\w.-]*[A-Za-z][\w.-]*\s*$", "Put text in quotes."),
    (r"^\s*[\w-]+\s*:", "Write key = value."),
)


def parse(data: bytes, origin: str) -> dict[str, Any]:
    """The tables of a TOML file in UTF-8, 16 or 32. Comments may be in any code page."""
    if len(data) > MAX_BYTES:
        raise ValueError(f"{origin} is larger than {MAX_BYTES >> 20} MiB, so it is no run file.")
    text = re.sub("\r+\n|\r", "\n", _decode(data, origin).lstrip("\ufeff")).rstrip("\x1a")
    if "\0" in text:
        raise ValueError(
            f"{origin} is not a text file. A run file is TOML; see `flatray-vmc init`."
        )
    if _DEEP_KEY.search(text):
        raise ValueError(_TOO_DEEP.format(origin, _DEEPEST))
    try:
        tables = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{origin} is not valid TOML: {error}.{_explain(text, error)}") from None
    _require_readable(tables, origin, "")
    return tables


def _decode(data: bytes, origin: str) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:2].count(0) == 1:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    if encoding is None:
        return data.decode("utf-8", "surrogateescape")
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        raise ValueError(
            f"{origin} starts as {encoding.upper()}, but byte {error.start} does not fit that. "
            "Save it as UTF-8."
        ) from None


def _explain(text: str, error: Exception) -> str:
    """The offending line, and what its author may have meant."""
    if not (found := re.search(r"line (\d+)", str(error))):
        return ""
    line = text.split("\n")[int(found[1]) - 1]
    code = line.partition("#")[0]
    advice = next((advice for pattern, advice in _ADVICE if re.search(pattern, code)), "")
    if odd := next((letter for letter in code if not letter.isascii()), None):
        name = unicodedata.name(odd, "a byte that is not UTF-8")
        advice = f"It contains {name}; type the plain ASCII character instead."
    return f" The line is {line.strip(' ')[:80]!r}. {advice}".rstrip()


def _require_readable(value: Any, origin: str, key: str, depth: int = 0) -> None:
    if depth > _DEEPEST:
        raise ValueError(_TOO_DEEP.format(origin, _DEEPEST))
    if isinstance(value, dict):
        for name, item in value.items():
            for part in (name, item):
                _require_readable(part, origin, f"{key}.{name}".lstrip("."), depth + 1)
    elif isinstance(value, list):
        for item in value:
            _require_readable(item, origin, key, depth + 1)
    elif isinstance(value, str) and _UNDECODED.search(value):
        raise ValueError(
            f"{key!a} in {origin} is not UTF-8, and its code page is unknown. "
            "Save the file as UTF-8."
        )


def spelling(key: str) -> str:
    """The form in which keys are compared: `U` is `u`, and `bond-dim` is `bond_dim`."""
    return re.sub(r"[-\s]", "_", key.strip()).lower()


def assign(tables: dict[str, Any], assignment: str) -> None:
    """Apply `section.key=value`. The value is TOML or else plain text; none removes the key."""
    path, equals, text = assignment.partition("=")
    *sections, key = path.split(".")
    if not (equals and sections and all(sections) and key):
        raise ValueError(
            f"--set needs section.key=value, such as optimize.steps=100, not {assignment!r}."
        )
    _require_readable(sections, "--set", path[:80], len(sections))
    for section in sections:
        tables = tables.setdefault(_as_written(section, tables), {})
        if not isinstance(tables, dict):
            raise ValueError(f"Cannot set {path}, because {section} is a value and not a table.")
    key = _as_written(key, tables)
    if not text.strip():
        tables.pop(key, None)
        return
    try:
        (tables[key],) = parse(f"value = {text}".encode(), "--set").values()
    except ValueError:
        tables[key] = text
    _require_readable(tables[key], "--set", path, len(sections))


def _as_written(key: str, table: dict[str, Any]) -> str:
    return next((name for name in table if spelling(name) == spelling(key)), key)
