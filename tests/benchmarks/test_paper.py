import pytest

from benchmarks.paper.__main__ import main


def test_the_reproduction_is_seeded_and_draws_its_figure(tmp_path, capsys):
    figure = tmp_path / "new folder" / "paper.png"
    printed = []
    for seed in ("1", "1", "2"):
        main(["--only", "paper", "--effort", "0.01", "--seed", seed, "--figure", str(figure)])
        printed.append(capsys.readouterr().out)
    assert printed[0] == printed[1] != printed[2]
    assert "| Subspace-CUSUM, best w |" in printed[0]
    assert figure.read_bytes().startswith(b"\x89PNG")


def test_an_effort_of_zero_is_refused(capsys):
    with pytest.raises(SystemExit):
        main(["--effort", "0"])
    assert "--effort must be above 0" in capsys.readouterr().err
