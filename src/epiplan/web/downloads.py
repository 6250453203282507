"""The files behind what the page shows. Each is a name and its content."""

from __future__ import annotations

import io
import tempfile
import zipfile
from pathlib import Path

from epiplan.web.answers import Answer


def _problem(answer: Answer) -> tuple[str, bytes]:
    """With its tables in one archive, if it has any."""
    files = answer.problem.export()
    if len(files) == 1:
        return next(iter(files.items()))
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return "problem.zip", buffer.getvalue()


def _report(answer: Answer) -> tuple[str, bytes]:
    with tempfile.TemporaryDirectory() as folder:
        saved = answer.result.save(Path(folder) / "result")
        return "report.html", (saved / "report.html").read_bytes()


DOWNLOADS = {"problem": _problem, "report": _report}
