from structest.runtime.progress import Progress


def run_three(capsys, show):
    with Progress(show).bar("starts", 3) as advance:
        for _ in range(3):
            advance("")
    return capsys.readouterr().err


def test_a_file_gets_plain_lines_and_a_short_job_is_quiet(capsys):
    printed = run_three(capsys, True)
    assert "starts: 3 of 3, 0:00:00 left" in printed and "\x1b" not in printed
    assert run_three(capsys, None) == ""


def test_a_terminal_gets_a_bar(capsys, monkeypatch):
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("TERM", "xterm")
    printed = run_three(capsys, True)
    assert "━" in printed and "left" in printed
