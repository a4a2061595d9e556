"""The strategy and the caps, chosen outside a script."""

import json

import pytest

import sparsefir as sf
from sparsefir import examples
from sparsefir._cli import main

EXAMPLE = examples.get("example1-order0")


def test_the_file_gives_the_strategy_and_the_caps_that_a_call_does_not(tmp_path):
    config = tmp_path / "c.toml"
    config.write_text('strategy = "paper"\niterations = [3, 2, 1]')

    def design(**options):
        problem = EXAMPLE.plant, EXAMPLE.pattern
        result = sf.synthesize(*problem, mu=24, config=config, max_rounds=0, **options)
        return result.strategy, next(
            each.iterations for each in result.history if each.step == "F0"
        )

    assert design() == ("paper", 3)
    assert design(strategy="lmi", iterations=[1, 1, 1]) == ("lmi", 1)
    config.write_text("iterations = 3")
    with pytest.raises(sf.InputError, match="three caps"):
        design()


def test_every_figure_of_an_example_comes_from_the_chosen_strategy(monkeypatch, capsys):
    def minimize(plant, pattern, **options):
        found.append(sf.synthesize(plant, pattern, mu=9, **options))
        return found[0]

    found = []
    monkeypatch.setattr(sf, "minimize", minimize)
    assert main(["example", EXAMPLE.name, "--strategy", "lmi", "--json", "-q"]) == 0
    assert json.loads(capsys.readouterr().out)["lowest"] == found[0].norm
    assert found[0].strategy == "lmi"
