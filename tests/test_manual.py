"""What the docs generate or list is what the product has."""

import json
import re
import runpy

import jsonschema
import pytest
import yaml
from support.running import ROOT

import lightning_oqs as oqs
from lightning_oqs import extend
from lightning_oqs.config import SCHEMA_FILE
from lightning_oqs.config.reader import parse, read_file

SCHEMA = jsonschema.Draft202012Validator(json.loads(SCHEMA_FILE.read_text()))
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_the_schema_and_the_config_reference_are_up_to_date():
    for path, text in runpy.run_path(ROOT / "docs/generate.py")["FILES"].items():
        assert path.read_text(encoding="utf-8") == text(), "run `python docs/generate.py`"


def test_the_schema_accepts_every_config_that_is_shipped_shown_or_stored():
    SCHEMA.check_schema(SCHEMA.schema)
    files = [*(ROOT / "configs").rglob("*.yaml"), *(ROOT / "tests/data").glob("*/config.yaml")]
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    blocks = re.findall(r"```yaml\n(.*?)```", text, re.DOTALL)
    assert files
    assert blocks
    for config in [*map(read_file, files), *(parse(block, "docs") for block in blocks)]:
        SCHEMA.validate(config)


@pytest.mark.parametrize(
    "fault",
    [
        "acuracy: 1",
        "accuracy: high",
        "accuracy: 0",
        "task: steady",
        "exact: maybe",
        "system: {lattice: {kind: square}}",
        "system: {hamiltonian: [{op: XX}]}",
        "system: {hamiltonian: [{op: XQ, strength: 1}]}",
        "system: {jumps: {op: Z, rate: 1, envelope: {shape: sine, omgea: 1}}}",
        "observables: [{name: c, correlation: ZZ, by: pairs}]",
    ],
)
def test_the_schema_marks_a_fault(fault):
    assert not SCHEMA.is_valid(parse(fault, "fault"))


def test_the_api_reference_lists_every_public_name():
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    listed = set(re.findall(r"(?m)(?:^   |`)((?:extend\.)?\w+)(?:$|`)", page))
    assert {*oqs.__all__, *(f"extend.{name}" for name in extend.__all__)} - listed == {
        "__version__"
    }


def test_the_source_files_that_the_docs_name_exist():
    """A page gives such a path relative to the repository or to the package."""
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    named = set(re.findall(r"`((?:\w+/)+\w+\.(?:py|c))`", text))
    folders = ROOT, ROOT / "lightning_oqs"
    assert {"planning/window.py", "rates/short_range/token_estimator.py"} <= named
    assert [path for path in sorted(named) if not any((f / path).is_file() for f in folders)] == []


def test_the_citation_is_of_this_version():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))
    assert citation["version"] == oqs.__version__
