import pytest

from robustagg.cli import main


@pytest.fixture
def audit(tmp_path, capsys):
    """A function that runs the command on tmp_path, checks its exit status, and returns its output or its error."""

    def run(*arguments, status=0):
        assert main(["audit", str(tmp_path), *map(str, arguments)]) == status
        printed = capsys.readouterr()
        if status in (0, 3):
            return printed.out
        return printed.err

    return run
