import io
import sys

import pytest

from sir_pipeline import progress, sweep

from support import axis, study


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize("stream", [Terminal, io.StringIO])
def test_a_sweep_shows_a_bar_only_where_someone_watches(monkeypatch, stream):
    monkeypatch.setattr(progress, "_SECONDS_UNSEEN", 0)
    monkeypatch.setattr(sys, "stderr", stream())
    sweep(study(parameters={"b": axis(0.5, 2, 10), "k": 0.2}))
    assert "%|" in sys.stderr.getvalue() if stream is Terminal else not sys.stderr.getvalue()


@pytest.mark.parametrize("in_logs", [True, False])
def test_a_log_gets_a_few_lines_if_it_asks(monkeypatch, capsys, in_logs):
    clock = iter(range(1001))
    monkeypatch.setattr(progress, "time", type("Clock", (), {"monotonic": lambda: next(clock)}))
    with progress.Progress("my", in_logs) as shown:
        for second in range(1, 1001):
            shown.show(second / 1000)
    lines = capsys.readouterr().err.splitlines()
    assert (lines[:1] == ["my: 1%, about 16 min left"] and len(lines) < 40) if in_logs else not lines
