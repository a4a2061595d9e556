import json
import shlex
from typing import NamedTuple

import pytest

import sparsefir as sf
from sparsefir import examples
from sparsefir._cli import main


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        """All of standard output, as one object of strict JSON."""
        return json.loads(self.out, parse_constant=lambda word: pytest.fail(f"{word} in JSON"))


@pytest.fixture(scope="session")
def design():
    example = examples.get("example1-order1")
    return sf.synthesize(
        example.plant, example.pattern, gamma=2.0, initial=example.printed_controller
    )


@pytest.fixture
def run(tmp_path, monkeypatch, capfd, design):
    """Run a command in a folder that holds plant.json, continuous.json and design.json."""
    monkeypatch.chdir(tmp_path)
    example = examples.get("example1-order1")
    sf.save_plant(example.plant, "plant.json", pattern=example.pattern)
    sf.save_plant(example.continuous, "continuous.json")
    sf.save_result(design, "design.json")

    def command(line):
        return Outcome(main(shlex.split(line)), *capfd.readouterr())

    return command
