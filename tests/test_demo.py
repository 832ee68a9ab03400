import re

from gnuradio.viterbinet.cli.main import main
from matplotlib.image import imread


def test_online_training_matches_the_true_taps_and_training_once_does_not(tmp_path, capsys):
    assert main(["demo", "--frames", "40", "-o", str(tmp_path / "demo.png")]) == 0
    online, once, first_taps, every_taps = map(
        int, re.findall(r"(\d+) of 40", capsys.readouterr().out)
    )
    assert online == every_taps == 40
    assert max(once, first_taps) < 30
    assert imread(tmp_path / "demo.png").shape[:2] == (400, 900)
