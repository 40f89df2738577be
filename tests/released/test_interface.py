"""A program or a script that was written against either release keeps working."""

import json

import pytest

from tests.released.make import HERE, interface

RELEASES = {
    path.stem: json.loads(path.read_text()) for path in sorted(HERE.glob("interface*.json"))
}


def each_released(kind):
    """Runs a test for each name of that kind in each release, with what it was `before`."""
    cases = [
        pytest.param(name, before, id=f"{release}-{name}")
        for release, offered in RELEASES.items()
        for name, before in offered[kind].items()
    ]
    return pytest.mark.parametrize(("name", "before"), cases)


@pytest.fixture(scope="module")
def now():
    return interface()


@each_released("calls")
def test_a_call_keeps_its_parameters_with_their_order_and_defaults(now, name, before):
    def positional(parameters):
        return [each for each in parameters if "POSITIONAL" in each]

    after = now["calls"][name]
    assert set(before) <= set(after)
    assert positional(after)[: len(positional(before))] == positional(before)
    required = [each for each in after if len(each.split()) == 2]
    assert set(required) <= set(before)


@each_released("members")
def test_a_class_keeps_its_members(now, name, before):
    assert set(before) <= set(now["members"][name])


@each_released("options")
def test_a_command_keeps_its_options_with_their_defaults_and_choices(now, name, before):
    after = now["options"][name]
    for flag, traits in before.items():
        assert set(traits.split()) <= set(after[flag].split()), flag
    assert all("optional" in after[flag] for flag in after.keys() - before.keys())
