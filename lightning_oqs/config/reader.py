"""Reads YAML configs in any common encoding, without YAML 1.1's implicit conversions."""

import codecs
import io
import re
from functools import partial
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.constructor import SafeConstructor
from ruamel.yaml.error import MarkedYAMLError, YAMLError
from ruamel.yaml.nodes import MappingNode, ScalarNode, SequenceNode
from ruamel.yaml.resolver import VersionedResolver
from ruamel.yaml.scanner import Scanner
from ruamel.yaml.tokens import ScalarToken

from lightning_oqs.errors import InputError

# Lists of numbers are read much faster than other text, so they have the higher limit.
MAX_FILE_BYTES, _MAX_OTHER_TEXT = 2**26, 2**22
_MAX_VALUES = 2_000_000
# Such as 0, -1.5e-3, 0.5i or "1+2j". What such a word means is still left to the library.
_WORD = r"[-+]?\.?[0-9](?:[-+]?[0-9a-zA-Z.]++)*+"
_NUMBER = rf"""(?:{_WORD}|"{_WORD}"|'{_WORD}')"""
_COMMA = r"[ \r\n]*+,[ \r\n]*+"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TYPOGRAPHY = str.maketrans(
    "\u00a0\u202f\u201c\u201d\u2018\u2019\u2212", "  \"\"''-", "\ufeff\u200b\x1a"
)


class _Resolver(VersionedResolver):
    """YAML 1.2 whatever a file declares: `0101` is 101, `1e-3` a number, `no` and `1:30` text."""

    processing_version = (1, 2)


class _Numbers(str):
    """The text of consecutive numbers in a list, which passes through the parser as one scalar."""


class _Scanner(Scanner):
    """Makes one token of consecutive numbers. The library takes a minute for a million tokens."""

    def fetch_flow_sequence_start(self) -> None:
        super().fetch_flow_sequence_start()
        self._fetch_numbers_in_brackets()

    def fetch_flow_entry(self) -> None:
        super().fetch_flow_entry()
        if self.flow_context[-1:] == ["["]:
            self._fetch_numbers_in_brackets()

    def fetch_block_entry(self) -> None:
        next_entry = rf"\r?\n {{{self.reader.column}}}- "
        super().fetch_block_entry()
        if not self.flow_level:
            # The last entry is left to the library, because a scalar may go on in the next line.
            self._fetch_numbers(rf" {_NUMBER}(?:{next_entry}{_NUMBER})+(?={next_entry})")

    def _fetch_numbers_in_brackets(self) -> None:
        self._fetch_numbers(rf"[ \r\n]*{_NUMBER}(?:{_COMMA}{_NUMBER})+(?=[ \r\n]*[,\]])")

    def _fetch_numbers(self, pattern: str) -> None:
        reader = self.reader
        if not (found := re.compile(pattern).match(reader.buffer, reader.pointer)):
            return
        text, start = found[0], reader.get_mark()
        lines = text.splitlines()
        reader.pointer, reader.index = found.end(), reader.index + len(text)
        reader.line += len(lines) - 1
        reader.column = len(lines[-1]) + (reader.column if len(lines) == 1 else 0)
        self.tokens.append(ScalarToken(_Numbers(text), False, start, reader.get_mark()))
        self.allow_simple_key = False

    def scan_plain(self) -> Any:
        """YAML 1.2 allows `{sites:[0]}`, where the library would take the colon into the key."""
        token, reader = super().scan_plain(), self.reader
        if self.flow_level and token.value[1:].endswith(":") and reader.peek() in ",[]{}":
            token.value = token.value[:-1].rstrip()
            reader.pointer, reader.index = reader.pointer - 1, reader.index - 1
            reader.column -= 1
        return token


class _Constructor(SafeConstructor):
    def flatten_mapping(self, node: MappingNode) -> None:
        """The library lets a repeated key pass in a mapping that has a merge key."""
        if node.merge is None:
            seen = set()
            for key, _ in node.value:
                fault = partial(MarkedYAMLError, problem_mark=key.start_mark)
                if not isinstance(key, ScalarNode):
                    raise fault(problem="a key must be a word")
                if key.value in seen:
                    raise fault(problem=f"the key `{key.value}` appears twice; keep one")
                seen.add(key.value)
        super().flatten_mapping(node)

    def construct_sequence(self, node: SequenceNode, deep: bool = False) -> list[Any]:
        entries: list[Any] = []
        constructed = super().construct_sequence(node, deep)
        for child, entry in zip(node.value, constructed, strict=True):
            if isinstance(child.value, _Numbers):
                words = child.value.replace(",", " ").replace("- ", " ").split()
                entries += map({word: self._scalar(word) for word in set(words)}.get, words)
            else:
                entries.append(entry)
        return entries

    def _scalar(self, word: str) -> Any:
        if word[0] in "'\"":
            return word[1:-1]
        node = ScalarNode(self.resolver.resolve(ScalarNode, word, (True, False)), word)
        return self.yaml_constructors[node.tag](self, node)

    def construct_integer(self, node: ScalarNode) -> int | str:
        """Only decimal digits make an integer, so that `2026_01` can name a folder."""
        return int(node.value) if re.fullmatch(r"[-+]?\d{1,100}", node.value) else node.value

    def construct_real(self, node: ScalarNode) -> float | str:
        return node.value if "_" in node.value else self.construct_yaml_float(node)


_Constructor.add_constructor("tag:yaml.org,2002:float", _Constructor.construct_real)
_Constructor.add_constructor("tag:yaml.org,2002:value", _Constructor.construct_yaml_str)
_Constructor.add_constructor("tag:yaml.org,2002:int", _Constructor.construct_integer)
_Constructor.add_constructor("tag:yaml.org,2002:timestamp", _Constructor.construct_yaml_str)


def _yaml() -> YAML:
    yaml = YAML(typ="safe", pure=True)
    yaml.Scanner, yaml.Resolver, yaml.Constructor = _Scanner, _Resolver, _Constructor
    return yaml


def dump(value: Any) -> str:
    """Text that `parse` reads back as `value`."""
    yaml, text = _yaml(), io.StringIO()
    yaml.sort_base_mapping_type_on_output = False  # type: ignore[assignment]
    yaml.dump(value, text)
    return text.getvalue()


def decode(data: bytes) -> str:
    """The text of a file, with typographic quotes, spaces and minus signs made plain.

    Keys and numbers are ASCII, so a wrong guess of a code page can only garble comments, or the
    name of a parameter in all places alike.
    """
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:8]:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    return text.translate(_TYPOGRAPHY)


def parse(text: str, source: str) -> Any:
    try:
        value = _yaml().load(text)
        return _unshared(value, [max(_MAX_VALUES, len(text))])
    except MarkedYAMLError as error:
        line = error.problem_mark.line if error.problem_mark else 0
        shown = "".join(text.splitlines()[line : line + 1]).strip()[:80]
        hint = '; put quotes around "-"' if re.search(r":\s+-(\s|,|}|$)", shown) else ""
        hint = "; indent with spaces" if "\\t" in str(error.problem) else hint
        raise InputError(f"{source}, line {line + 1} (`{shown}`): {error.problem}{hint}") from None
    except RecursionError:
        raise InputError(f"{source} is nested too deeply, or an alias contains itself") from None
    except (YAMLError, ValueError, TypeError, KeyError, AttributeError) as error:
        raise InputError(f"{source} cannot be read as YAML: {error}") from None


def _unshared(value: Any, budget: list[int]) -> Any:
    """Expand YAML aliases into copies. `budget` limits the number of values that result."""
    budget[0] -= 1
    if budget[0] < 0:
        raise ValueError(f"its aliases expand to over {_MAX_VALUES} values, the limit")
    if isinstance(value, dict):
        return {key: _unshared(entry, budget) for key, entry in value.items()}
    return [_unshared(entry, budget) for entry in value] if isinstance(value, list) else value


def _has_too_much_other_text(text: str) -> bool:
    numbers = rf"{_NUMBER}(?:(?:{_COMMA}|\s++- ){_NUMBER})*+"
    return len(text) > _MAX_OTHER_TEXT and len(re.sub(numbers, "0", text)) > _MAX_OTHER_TEXT


def read_file(path: str | Path) -> dict[str, Any]:
    try:
        with Path(path).expanduser().open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"--config: cannot read {path}: {error.strerror}") from None
    if len(data) > MAX_FILE_BYTES or _has_too_much_other_text(text := decode(data)):
        raise InputError(
            f"--config: {path} is too large; the limit is {MAX_FILE_BYTES >> 20} MiB, of which "
            f"{_MAX_OTHER_TEXT >> 20} MiB may be other than lists of numbers"
        )
    value = parse(text, str(path))
    if not isinstance(value, dict):
        raise InputError(f"--config: {path} holds no keys; a config starts with `system:`")
    return value
