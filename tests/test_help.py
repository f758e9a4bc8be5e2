"""Each public name explains itself in `help`, with an example that runs."""

import dataclasses
import doctest
import inspect

import docstring_parser
import pytest

import lightning_oqs as oqs
from lightning_oqs import extend
from lightning_oqs.schema import Spec

PUBLIC = {
    name: getattr(module, name)
    for module in (oqs, extend)
    for name in module.__all__
    if name not in ("__version__", "Batch")  # A string, and another name for a dict.
}


def examples():
    """A function and the class of its result may share one, which then runs once."""
    found = {}
    for name, value in PUBLIC.items():
        for test in doctest.DocTestFinder().find(value, name, globs={}):
            found.setdefault(tuple((e.source, e.want) for e in test.examples), test)
    return [test for test in found.values() if test.examples]


def keys_of(value):
    if inspect.isfunction(value):
        return set(inspect.signature(value).parameters)
    if issubclass(value, Spec):
        return set(value.model_fields)
    if dataclasses.is_dataclass(value):
        return {field.name for field in dataclasses.fields(value)}
    return set(getattr(value, "_fields", ()))


@pytest.mark.parametrize("name", PUBLIC)
def test_help_has_the_arguments_the_result_and_an_example(name):
    value = PUBLIC[name]
    text = docstring_parser.parse(value.__doc__, docstring_parser.Style.GOOGLE)
    assert keys_of(value) <= {entry.arg_name for entry in text.params}
    assert text.returns or inspect.isclass(value)
    assert any(example.want for example in doctest.DocTestParser().get_examples(value.__doc__))


@pytest.mark.slow
@pytest.mark.parametrize("example", examples(), ids=lambda example: example.name)
def test_the_example_runs(example):
    report = []
    assert not doctest.DocTestRunner().run(example, out=report.append).failed, "".join(report)


def test_the_signature_of_a_section_is_short_and_leaves_an_envelope_its_own():
    assert str(inspect.signature(oqs.TimeSettings)) == (
        "(*, start=0.0, end=None, step=None, outputs=[], keep=[])"
    )
    term = oqs.Term(op="X", strength=1, envelope={"shape": "sine", "omega": 1})
    assert list(inspect.signature(term.envelope).parameters) == ["time"]


def test_a_script_that_only_imports_a_notebook_kernel_keeps_the_bar_off_stdout(capsys):
    import ipykernel  # noqa: F401

    atom = oqs.System(lattice={"shape": [1]}, jumps={"op": "-", "rate": 1}, initial="up")
    oqs.evolve(atom, [0.1])
    out, err = capsys.readouterr()
    assert (out, "cpu: t = " in err) == ("", True)
