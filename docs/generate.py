"""Writes the JSON Schema of a config and its reference page: `python docs/generate.py`.

Both come from the keys and their docstrings. A test fails if either is out of date.
"""

import json
from pathlib import Path

from lightning_oqs import Config, Site
from lightning_oqs.cli.usage import COMMANDS
from lightning_oqs.config import SCHEMA_FILE
from lightning_oqs.physics.geometry.tiling import CELLS
from lightning_oqs.physics.model.envelopes import Pulse
from lightning_oqs.physics.model.parameters import Parameter

PAGE = Path(__file__).with_name("config-reference.md")
BOUNDS = {"ge": "minimum", "gt": "exclusiveMinimum", "le": "maximum", "lt": "exclusiveMaximum"}
# A number may be written as arithmetic, such as 2*pi.
ARITHMETIC = {
    "type": "string",
    "pattern": r"^([-−+*/^().\d\sEeIiJj_]|pi|sqrt|exp|log|sin|cos|tan|abs)+$",
}
NULL = {"type": "null"}


def any_of(*choices):
    return {"anyOf": list(choices)}


def list_of(item):
    return {"type": "array", "items": item}


NUMBER, WHOLE, TEXT, FLAG = ({"type": t} for t in ("number", "integer", "string", "boolean"))
FORMULA = {"type": "string", "title": "formula"}
WORD = {"type": "string", "pattern": r"^([-−+IXYZNixyzn *]|adag|a|S|\|\w+[>⟩][<⟨]\w+\|)+$"}
OPERATOR = any_of(WORD, {"type": "object", "propertyNames": WORD}, {"type": "array"})
# The keys that have readers of their own, whose types pydantic cannot see.
OWN_READERS = {
    **dict.fromkeys(("op", "rotate", "mode"), OPERATOR),
    "kraus": list_of(any_of(OPERATOR, NUMBER)),
    **dict.fromkeys(("strength", "rate"), list_of(any_of(NUMBER, FORMULA))),
    **dict.fromkeys(("angle", "axis", "weights", "Dipoles.rate"), list_of(NUMBER)),
    "wavelength": NUMBER | {"exclusiveMinimum": 0},
    "negativity": list_of(list_of(WHOLE)),
    "parameters": {
        "type": "object",
        "additionalProperties": any_of(NUMBER, ARITHMETIC, {"$ref": "#/$defs/Parameter"}),
    },
    "Parameter.each": any_of(FLAG, {"enum": ["site"]}),
    **dict.fromkeys(
        ("positions", "rate_matrix", "directions", "polarisation"), list_of(list_of(NUMBER))
    ),
    **dict.fromkeys(("correlation", "structure_factor"), WORD),
    "k": any_of({"enum": ["zone"]}, list_of(list_of(NUMBER))),
    "envelope": {"$ref": "#/$defs/Pulse"},
    "initial": list_of(any_of(TEXT, {"type": "object"})),
    "site": list_of(any_of({"$ref": "#/$defs/Site"}, NULL)),
    "levels": any_of(WHOLE, list_of(any_of(TEXT, WHOLE))),
    "periodic": list_of(FLAG),
    "window": any_of({"enum": ["all"]}, WHOLE | {"minimum": 1}),
    "Lattice.kind": {"enum": list(CELLS)},
    "NetworkSettings.kind": TEXT,
    "SolverSettings.method": TEXT,
}
LIGHTNINGS = {
    "seed_everything": any_of(WHOLE, FLAG, NULL)
    | {"default": 0, "description": "Fixes all random numbers."},
    "ckpt_path": any_of(TEXT, NULL)
    | {"description": COMMANDS["fit"].options["--ckpt_path"]["help"]},
    "trainer": {
        "type": "object",
        "description": "Arguments of Lightning's `Trainer`, such as `default_root_dir`.",
    },
}
# Each section of the page: its class in the schema, and where it stands in a config.
SECTIONS = {
    "Config": "The top level",
    "System": "`system`",
    "Lattice": "`system.lattice`",
    "Site": "`system.site`",
    "Parameter": "A scanned or random entry of `system.parameters`",
    "Term": "Each of `system.hamiltonian`",
    "Jump": "Each of `system.jumps`",
    "Pulse": "An `envelope`",
    "Operation": "Each of `system.operations`",
    "Observable": "Each of `observables`",
    "Dipoles": "A `pattern`",
    "TimeSettings": "`time`",
    "SteadySettings": "`steady`",
    "NetworkSettings": "`network`",
    "SolverSettings": "`solver`",
}
IN_LISTS = ("Site", "Parameter", "Term", "Jump", "Pulse", "Operation", "Observable", "Dipoles")
HEAD = """\
<!-- Written by docs/generate.py from the docstrings. Change those, and run it. -->
# Config reference

Every key of a config; [Config](config.md) explains them by example. A key outside a list is also
a flag, as in `--time.end 3`. A number may be arithmetic such as `2*pi`, and a single item may stand
for a list of one.

To have an editor complete and check these keys, store their JSON Schema:

```sh
lightning-oqs schema > oqs-schema.json
```

Then start a config with the line `# yaml-language-server: $schema=oqs-schema.json`. The schema
knows single keys, in their usual spelling. `lightning-oqs check --dry` also checks that they fit
together.
"""


def typed_sections():
    """Pydantic's schema of each section, with a type for every key."""
    top = Config.model_json_schema()
    sections = {"Config": top, **top.pop("$defs"), "Pulse": Pulse.model_json_schema()}
    sections |= {kind.__name__: kind.model_json_schema() for kind in (Parameter, Site)}
    for title, section in sections.items():
        section["description"] = section["description"].splitlines()[0]
        for name, key in section["properties"].items():
            key.pop("title", None)
            if "$ref" in key or title == "Pulse":
                key.pop("default", None)
            if own := OWN_READERS.get(f"{title}.{name}", OWN_READERS.get(name)):
                key.pop("anyOf", None)
                key |= any_of(own, NULL) if key.get("default", 0) is None else own
            elif isinstance(key.get("default"), bool):
                key |= FLAG
            if not key.keys() & {"type", "anyOf", "$ref", "enum"}:
                raise KeyError(f"{title}.{name} has no type; add it to OWN_READERS")
    sections["Config"]["properties"] |= LIGHTNINGS
    return sections


def lenient(key):
    """Also accept what the reader does: arithmetic for a number, and an item for a list."""
    key = {BOUNDS.get(name, name): value for name, value in key.items()}
    about = {name: key.pop(name) for name in ("description", "default") if name in key}
    if "anyOf" in key:
        return about | any_of(*map(lenient, key["anyOf"]))
    if key.get("type") in ("number", "integer"):
        return about | any_of(key, ARITHMETIC)
    if "items" in key:
        item = lenient(key["items"])
        return about | any_of(key | {"items": item}, item, NULL)
    return about | key


def json_schema():
    sections = typed_sections()
    for title, section in sections.items():
        section["properties"] = {name: lenient(key) for name, key in section["properties"].items()}
        if title not in IN_LISTS:  # Another `--config` file may hold the rest of a section.
            section.pop("required", None)
            section["type"] = ["object", "null"]
    top = sections.pop("Config") | {"title": "A config of lightning-oqs", "$defs": sections}
    schema = {"$schema": "https://json-schema.org/draft/2020-12/schema", **top}
    return json.dumps(schema, indent=1) + "\n"


def in_words(key, many=False):
    key, s = {BOUNDS.get(name, name): value for name, value in key.items()}, "s" * many
    if key.get("anyOf") == OPERATOR["anyOf"]:
        return f"operator{s}"
    if "anyOf" in key:
        return " or ".join(in_words(one, many) for one in key["anyOf"] if one != NULL)
    if "$ref" in key:
        title = SECTIONS[key["$ref"].rpartition("/")[2]]
        anchor = title.lower().replace("`", "").replace(".", "").replace(" ", "-")
        return f"[section{s}](#{anchor})"
    if key == FORMULA:
        return f"formula{s}"
    if "enum" in key:
        return ", ".join(f"`{choice}`" for choice in key["enum"])
    if "items" in key:
        return f"list{s} of {in_words(key['items'], many=True)}"
    signs = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}
    bounds = ", ".join(f"{sign} {key[name]:,}" for name, sign in signs.items() if name in key)
    words = {"integer": f"whole number{s}", "number": f"number{s}", "object": f"mapping{s}"}
    words |= {"boolean": "`true`/`false`", "string": f"word{s}"}
    return f"{words[key['type']]} {bounds}".strip()


def reference_page():
    sections, lines = typed_sections(), [HEAD]
    if unlisted := sections.keys() - SECTIONS.keys():
        raise KeyError(f"add {unlisted} to SECTIONS")
    for title, heading in SECTIONS.items():
        section = sections[title]
        lines += [f"## {heading}\n", f"{section['description']}\n"]
        lines += ["| Key | Takes | Default | Meaning |", "| --- | --- | --- | --- |"]
        for name, key in section["properties"].items():
            default = (
                "" if key.get("default") in (None, [], {}) else f"`{json.dumps(key['default'])}`"
            )
            default = "required" if name in section.get("required", ()) else default
            cells = f"`{name}`", in_words(key), default.replace('"', ""), key["description"]
            lines.append("| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |")
        lines.append("")
    return "\n".join(lines)


FILES = {SCHEMA_FILE: json_schema, PAGE: reference_page}

if __name__ == "__main__":
    for path, text in FILES.items():
        path.write_text(text(), encoding="utf-8")
