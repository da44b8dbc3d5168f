"""Record the installed package: ``python -m tests.released > tests/released/COMMIT.json``."""

import contextlib
import json
import tempfile

from . import interface, program

with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
    record = {
        "signatures": interface.signatures(),
        "flags": interface.flags(),
        "output": program.run(),
    }
sections = (
    f'"{name}": {{\n'
    + ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in section.items())
    + "\n}"
    for name, section in record.items()
)
print("{" + ",\n".join(sections) + "}")
