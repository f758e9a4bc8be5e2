import codecs
from pathlib import Path

import pytest
from support.running import (
    fit,
)

from lightning_oqs.cli.parser import Cli

CLEAN = """\
# Caf\u00e9 au lait
system:
  lattice: {shape: [3], periodic: true}
  hamiltonian:
    - {op: XX, strength: 0.001}
    - {op: {"+-": 1+2j, "-+": 1-2j}, strength: 10}
  jumps:
    - {op: "-", rate: 1.0}
  initial: ["+z", "-z", "-y"]
task: dynamics
time: {end: 2.0}
"""


def read(data, *more):
    Path("case.yaml").write_bytes(data)
    return Cli(["--config", "case.yaml", *more], "check").settings


@pytest.mark.parametrize(
    "data",
    [
        *(
            CLEAN.encode(code)
            for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "latin-1")
        ),
        codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
        *(
            CLEAN.replace(*change).encode()
            for change in [
                ("\n", "\r\n"),
                ("\n", "\r"),
                ("XX", "xx"),
                ('"+z", "-z", "-y"', "Up, down, -Y"),
                ("1+2j", "1 + 2i"),
                ("0.001", "1e-3"),
                ("10}", "010}"),
                ("true", "yes"),
                ('"-"', "\u201c\u2212\u201d"),
                ("dynamics", "Dynamics"),
                (": 1.0", ":\u00a01.0"),
            ]
        ),
    ],
    ids=lambda data: str(hash(tuple(data)) % 1000),
)
def test_a_config_reads_the_same_however_it_was_saved(data):
    assert read(data) == read(CLEAN.encode())


def test_later_files_and_flags_override_earlier_ones():
    Path("more.yaml").write_text("time: {step: 0.1}\nsystem: {lattice: {periodic: no}}")
    config = read(CLEAN.encode(), "--config", "more.yaml", "--system.initial", "-y", "--time.end=3")
    assert (config.time.end, config.time.step) == (3, 0.1)
    assert (config.system.initial, config.system.lattice.periodic) == ("-y", False)


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{k + 1}: &a{k + 1} [*a{k}, *a{k}]\n" for k in range(40))


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("task:", "tusk:", "tusk: unknown key; did you mean `task`"),
        ("rate:", "rat:", "system.jumps[0]: unknown key `rat`"),
        (
            "task: dynamics",
            "task: dynamics\ntask: dynamics",
            "line 11 (`task: dynamics`): the key `task` appears twice",
        ),
        ("task: dynamics", "time.end: 3", "time.end: the key appears twice"),
        ("1-2j", "1+2j", "system.hamiltonian[1]: +- + -+ leaves H not Hermitian"),
        ("0.001", "1i", "system.hamiltonian[0]"),
        ("0.001", ".nan", "system.hamiltonian[0].strength: nan"),
        ("0.001", "0,5", "system.hamiltonian[0]: unknown key `5`"),
        ("0.001", "true", "system.hamiltonian[0].strength: True"),
        ("0.001", "[1, 2]", "system.hamiltonian[0].strength: 2 values for 3"),
        ("rate: 1.0", "rate: -1", "system.jumps[0].rate: -1"),
        ("rate: 1.0", "rate: .inf", "system.jumps[0].rate: inf"),
        (
            "rate: 1.0",
            "rate: 1, envelope: {shape: sine, omega: 3}",
            "system.jumps[0].envelope is -",
        ),
        ("rate: 1.0", "rate: 1, envelope: {shape: sine, width: 3}", "system.jumps[0].envelope"),
        ("rate: 1.0", "rate: 1, envelope: 'cos(t)'", "system.jumps[0].envelope"),
        ("rate: 1.0", "rate: 1, sites: [3]", "system.jumps[0].sites: [3] is out of range"),
        ("rate: 1.0", "rate: 1, sites: [-1]", "system.jumps[0].sites: [-1]"),
        ("0.001", "1, sites: [[1, 1]]", "system.hamiltonian[0].sites: [1, 1] names a site twice"),
        ("0.001", "1, sites: [0, 1, 2]", "system.hamiltonian[0].sites"),
        ("XX", "XXX", "system.hamiltonian[0].sites"),
        ("XX", "XQ", "system.hamiltonian[0].op: 'XQ'"),
        ("XX", "X" * 30, "the limit is 6"),
        ("XX", "[[1, 0, 0], [0, 1, 0], [0, 0, 1]]", "system.hamiltonian[0].op"),
        ("[3]", "[100000, 100000]", "system.lattice.shape: [100000, 100000]"),
        ("periodic: true", "periodic: ", "system.lattice.periodic: None"),
        ("[3]", "[0]", "system.lattice.shape[0]"),
        ("[3]", "[2.5]", "system.lattice.shape[0]"),
        (', "-y"', "", "system.initial: ['+z', '-z'] covers 2 sites"),
        ('"-y"', "{bloch: [1, 1, 0]}", "system.initial"),
        ('"-y"', "{rho: [[1.5, 0], [0, -0.5]]}", "system.initial: this rho is not physical"),
        ('"-y"', "{ket: [1, 1]}", "system.initial: this ket has trace 2"),
        ('["+z", "-z", "-y"]', "{checkpoint: nowhere}", "system.initial: there is no checkpoint"),
        ("{end: 2.0}", "{end: -1}", "time.end"),
        ("{end: 2.0}", "2.0", "time: 2.0 must be a mapping"),
        ("{end: 2.0}", "{}", "time.end"),
        ("{end: 2.0}", "{end: 1:30}", "time.end"),
        ("{end: 2.0}", "{end: 2, keep: [3]}", "time.keep: 3"),
        ("dynamics", "steady_state", "time.end"),
        ("dynamics", "dynamics\nobservables: [{name: loss, op: Z}]", "observables[0].name"),
        ("dynamics", 'dynamics\nobservables: [{name: a, op: "+"}]', "observables[0].op"),
        (
            "dynamics",
            "dynamics\nobservables: [{name: a, structure_factor: X}]",
            "structure_factor: 'X' must be two one-site",
        ),
        (
            "dynamics",
            "dynamics\nobservables: [{name: a, structure_factor: XX, k: [[0, 0]]}]",
            "k: [[0.0, 0.0]] must list wave vectors of 1",
        ),
        (
            "dynamics",
            "dynamics\nobservables: [{name: a, correlation: XX, k: [0]}]",
            "can only go with structure_factor or mode; remove k",
        ),
        (
            "dynamics",
            "dynamics\nobservables: [{name: a, purity: [0], squeezing: true}]",
            "needs exactly one of",
        ),
        (
            "dynamics",
            "dynamics\nobservables: [{name: a, renyi2: [0, 3]}]",
            "observables[0].renyi2: [0, 3] is out of range",
        ),
        (
            "dynamics",
            "dynamics\nobservables: [{name: a, mutual_information: [[0, 1], 1]}]",
            "names a site twice",
        ),
        (
            "dynamics",
            "dynamics\nobservables: [{name: a, negativity: [0, 1, 2]}]",
            "negativity: [0, 1, 2] must be two sites",
        ),
        (
            "  initial",
            "  operations: [{time: 1, rotate: X}]\n  initial",
            "system.operations[0].angle: a rotation needs it",
        ),
        (
            "  initial",
            '  operations: [{time: 1, rotate: "+", angle: 1}]\n  initial',
            "rotate: + is not Hermitian",
        ),
        (
            "  initial",
            "  operations: [{time: 1, rotate: XX, angle: 1}]\n  initial",
            "rotate: XX acts on several sites",
        ),
        (
            "  initial",
            "  operations: [{time: 1, rotate: X, angle: [1, 2]}]\n  initial",
            "angle: 2 values for 3 sites",
        ),
        (
            "  initial",
            "  operations: [{time: -1, rotate: X, angle: 1}]\n  initial",
            "operations[0].time: -1 is before time.start",
        ),
        (
            "  initial",
            '  operations: [{time: 1, kraus: ["-"]}]\n  initial',
            "add `postselect: true`",
        ),
        (
            "  initial",
            "  operations: [{time: 1, kraus: X, sites: [1, 1]}]\n  initial",
            "sites: [1, 1] names a site twice",
        ),
        ("dynamics", "dynamics\nnetwork: {window: 0}", "network.window: 0 is no window"),
        ("dynamics", "dynamics\nnetwork: {strings: 2}", "network.strings"),
        ("dynamics", "dynamics\ntrainer: {precision: 64}", "trainer.precision"),
        ("dynamics", "dynamics\ntrainer: {limit_train_batches: 5}", "trainer.limit_train_batches"),
        ("dynamics", "dynamics\ntrainer: {accelerator: mps}", "trainer.accelerator: mps"),
        ("dynamics", "dynamics\ntrainer: {max_epoch: 1}", "max_epoch"),
        ("dynamics", "dynamics\ntrainer: {accelerator: abacus}", "abacus"),
        ("dynamics", "dynamics\ntrainer: {strategy: ddp_spawn}", "trainer.strategy: ddp_spawn"),
        ("dynamics", "dynamics\nckpt_path: nowhere.ckpt", "nowhere.ckpt"),
        (
            CLEAN[CLEAN.index("rate") :],
            "rate: 0}\n  initial: up\ntask: steady_state",
            "system.jumps: with no jump",
        ),
        ("  jumps", "\tjumps", "indent with spaces"),
        ("dynamics", "!!python/object/apply:os.getcwd []", "line 10"),
        (CLEAN, "", "holds no keys"),
        (CLEAN, "a: &a [*a]", "alias"),
        (CLEAN, BOMB, "aliases"),
        (CLEAN, "#" * 5_000_000, "4 MiB"),
    ],
    ids=lambda text: text[:24],
)
def test_bad_input_exits_2_and_names_the_cause_before_any_work(old, new, named, capsys):
    Path("case.yaml").write_text(CLEAN.replace(old, new), encoding="utf-8")
    assert fit("case.yaml") == 2
    assert named in capsys.readouterr().err
    assert not Path("run").exists()
