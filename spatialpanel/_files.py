"""Write a file so that nothing is lost: not by a failure, and nothing that others wrote."""

import errno
import hashlib
import os
import shutil
import uuid
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from spatialpanel._checks import check_flags
from spatialpanel._types import FileName


@contextmanager
def replacing(
    path: FileName, is_ours: Callable[[Path], bool], overwrite: bool, advice: str = ""
) -> Iterator[Path]:
    """Yield a temporary path to write to, which replaces ``path`` if the block succeeds.

    Without ``overwrite``, an earlier file must be empty, or one of which ``is_ours`` says that the
    package wrote all of it.
    """
    check_flags(overwrite=overwrite)
    # Resolved, so that a symbolic link keeps pointing at the new contents.
    target = Path(os.path.realpath(os.path.expanduser(path)))
    if not target.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, "No such folder", str(target.parent))
    if target.is_dir():
        raise IsADirectoryError(errno.EISDIR, "A folder, not a file", str(target))
    if target.exists() and not target.is_file():
        yield target  # A device or a pipe has no contents to protect, and must not be replaced.
        return
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, "The file is read-only", str(target))
    if not overwrite and target.exists() and target.stat().st_size and not is_ours(target):
        raise FileExistsError(
            f"{os.fspath(path)!r} holds something that spatialpanel did not write, or was edited "
            f"since, and that would be lost. Choose another name, {advice}or pass overwrite=True."
        )
    # In the same folder, because a rename is atomic only within one file system. The suffix is
    # kept for writers that choose their format by it.
    temporary = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    try:
        yield temporary
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def fingerprint(contents: str) -> str:
    """A mark for a file, which stops fitting once its other ``contents`` change."""
    return f"spatialpanel {hashlib.sha256(contents.encode()).hexdigest()[:12]}"


def _archive_mark(archive: zipfile.ZipFile) -> bytes:
    return fingerprint(str([(part.filename, part.CRC) for part in archive.infolist()])).encode()


def mark_archive(path: Path) -> None:
    """Note in a workbook's or a document's zip comment that the package wrote all of it."""
    if path.is_file():
        with zipfile.ZipFile(path, "a") as archive:
            archive.comment = _archive_mark(archive)


def is_marked_archive(path: Path) -> bool:
    """Whether a file is still as ``mark_archive`` left it."""
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.comment == _archive_mark(archive)
    except (zipfile.BadZipFile, FileNotFoundError):
        return False
