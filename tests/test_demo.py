import re

from gnuradio.viterbinet.cli.main import main
from matplotlib.image import imread


def test_the_demo_shows_where_learning_decides_and_where_it_does_not(tmp_path, capsys):
    assert main(["demo", "--frames", "60", "-o", str(tmp_path / "demo.png")]) == 0
    printed = capsys.readouterr().out
    online, once, first_taps, every_taps, preambles = map(int, re.findall(r"(\d+) of 60", printed))
    assert online == every_taps == preambles == 60
    assert max(once, first_taps) < 45
    learned, clipping, cauchy = map(int, re.findall(r"(\d+) of 12", printed))
    assert learned > cauchy > clipping
    assert imread(tmp_path / "demo.png").shape[:2] == (450, 900)
