import io
import sys

import pytest

from epiplan.cli import terminal


@pytest.mark.parametrize(
    ("message", "share"),
    [
        ("Verifying on 100,000 fresh samples, 40%", 0.4),
        ("Solved 250 of 1,000 points", 0.25),
        ("Sampling, 4 chains of 2,000 steps", None),
        ("Optimising, iteration 3", None),
    ],
)
def test_the_bar_fills_where_a_message_counts(message, share):
    assert terminal.share_done(message) == share


def test_a_terminal_shows_the_bar_beside_plain_text(monkeypatch):
    screen = io.StringIO()
    screen.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("NO_COLOR", "1")  # then only the part done is drawn
    with terminal.progress(quiet=False) as show:
        show("[bold]Solved 1 of 4")
    (line,) = {part for part in screen.getvalue().splitlines() if " [bold]Solved 1 of 4" in part}
    assert line.count("━") == 5  # of 20


@pytest.mark.parametrize(
    ("is_terminal", "no_color", "expected"),
    [(True, "", "\x1b[31mbad\x1b[0m\n"), (True, "1", "bad\n"), (False, "", "bad\n")],
)
def test_only_a_terminal_that_allows_it_gets_colour(monkeypatch, is_terminal, no_color, expected):
    screen = io.StringIO()
    screen.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stdout", screen)
    monkeypatch.setenv("NO_COLOR", no_color)
    terminal.say("bad", "red")
    assert screen.getvalue() == expected
