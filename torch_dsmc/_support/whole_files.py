"""Write files so that a full disk, a crash or a second writer never leaves half of one."""

import os
import shutil
import uuid
from collections.abc import Iterable
from pathlib import Path


def replace_files(contents: Iterable[tuple[str | os.PathLike[str], bytes]]) -> None:
    """Write each (path, bytes) beside its place. Once all are written, move them there."""
    drafts: dict[Path, Path] = {}
    try:
        for name, data in contents:
            path = Path(name)
            if path.exists() and not path.is_file():  # A pipe or a terminal cannot be replaced.
                path.write_bytes(data)
                continue
            target = path.resolve()  # A symbolic link stays one.
            draft = target.with_name(f".{uuid.uuid4().hex}.draft")
            drafts[draft] = target
            try:
                _write_draft(draft, target, data)
            except OSError as error:
                raise OSError(error.errno, error.strerror, str(path)) from None
        for draft, target in drafts.items():
            draft.replace(target)
    finally:
        for draft in filter(os.path.exists, drafts):
            draft.unlink()


def _write_draft(draft: Path, target: Path, data: bytes) -> None:
    with draft.open("xb") as file:
        if target.exists():
            target.open("ab").close()  # Raises for a read-only file, which a move would replace.
            shutil.copymode(target, draft)
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
