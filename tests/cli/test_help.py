import re
from typing import Literal, get_args, get_origin, get_type_hints

import pytest

from gasfm_cli.cli.main import app

COMMANDS = {info.callback.__name__: info.callback for info in app.registered_commands}


def choices_in(annotation):
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [choice for part in get_args(annotation) for choice in choices_in(part)]


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_no_flag_looks_as_if_it_took_a_value(cli, command):
    status, printed = cli(*command.split(), "--help")
    assert (status, "--help" in printed) == (0, True)
    assert "bool" not in printed.lower()


@pytest.mark.parametrize("command", COMMANDS)
def test_each_choice_has_a_line_that_says_when_to_use_it(cli, command):
    printed = re.sub(r"\x1b\[[0-9;]*m", "", cli(command, "--help")[1])
    described = re.findall(r"^[│|] +([a-z0-9-]+): \w", printed, re.MULTILINE)
    offered = [choice for hint in get_type_hints(COMMANDS[command]).values() for choice in choices_in(hint)]
    assert sorted(described) == sorted(offered)


@pytest.mark.parametrize("command", ["reconstruct x", "generate", "train --generated"])
def test_seed_out_of_range_is_refused(cli, tmp_path, command):
    status, printed = cli(*command.split(), "--out", tmp_path / "out", "--seed", "-1")
    assert (status, "2147483647" in printed) == (2, True)
