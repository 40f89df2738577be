"""A program or a script that was written against the release keeps working."""

import json

import pytest

from tests.released.make import HERE, interface

RELEASED = json.loads((HERE / "interface.json").read_text())


@pytest.fixture(scope="module")
def now():
    return interface()


@pytest.mark.parametrize("name", RELEASED["calls"])
def test_a_call_keeps_its_parameters_with_their_order_and_defaults(now, name):
    def positional(parameters):
        return [each for each in parameters if "POSITIONAL" in each]

    before, after = RELEASED["calls"][name], now["calls"][name]
    assert set(before) <= set(after)
    assert positional(after)[: len(positional(before))] == positional(before)
    required = [each for each in after if len(each.split()) == 2]
    assert set(required) <= set(before)


@pytest.mark.parametrize("name", RELEASED["members"])
def test_a_class_keeps_its_members(now, name):
    assert set(RELEASED["members"][name]) <= set(now["members"][name])


@pytest.mark.parametrize("command", RELEASED["options"])
def test_a_command_keeps_its_options_with_their_defaults_and_choices(now, command):
    before, after = RELEASED["options"][command], now["options"][command]
    for flag, traits in before.items():
        assert set(traits.split()) <= set(after[flag].split()), flag
    assert all("optional" in after[flag] for flag in after.keys() - before.keys())
