"""Reading the small text files that operators write by hand."""

from pathlib import Path


def read_text(path: Path) -> str:
    """Windows editors add a byte-order mark, and PowerShell writes UTF-16."""
    data = path.read_bytes()
    return data.decode("utf-16" if data.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig")
