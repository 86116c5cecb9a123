"""Writing a file whole or not at all."""

import os
import shutil
import uuid
from pathlib import Path

from torchqc.errors import InputError


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """An interrupted write leaves whatever was at `path` as it was."""
    target = Path(path).resolve()
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        if Path(path).exists() and not Path(path).is_file():  # a pipe or a device cannot be replaced
            Path(path).write_text(text, encoding="utf-8")
            return
        try:
            partial.write_text(text, encoding="utf-8")
            if target.exists():
                shutil.copymode(target, partial)
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error
