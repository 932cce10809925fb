import json

import pytest

from jaxsurv.cli import _main


class Command:
    """Runs the command in this process."""

    def __init__(self, capsys):
        self.capsys = capsys
        self.warnings = ""

    def __call__(self, *arguments):
        code = _main.main([str(argument) for argument in arguments])
        return code, *self.capsys.readouterr()

    def curve(self, path, formula, *options):
        code, out, self.warnings = self("km", path, formula, "--json", *options)
        assert code == 0, self.warnings
        return json.loads(out)["table"]

    def times(self, path, formula, *options):
        return [row["time"] for row in self.curve(path, formula, *options)]

    def refusal(self, path, formula, *options):
        """The message, without the name of the file."""
        code, out, err = self("km", path, formula, *options)
        assert code == 1 and not out
        message = err.splitlines()[-1]
        assert message.startswith("jaxsurv: error: ")
        return message.replace(str(path), "FILE")


@pytest.fixture
def run(capsys):
    return Command(capsys)
