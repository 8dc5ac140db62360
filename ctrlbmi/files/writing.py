"""Files that are replaced whole or not at all."""

import os
import secrets
import stat
from pathlib import Path
from typing import Any

from ctrlbmi.files.containers import as_path
from ctrlbmi.runtime.errors import InputError


def checked_target(path: Any, suffixes: tuple[str, ...]) -> Path:
    """Check that a file of one of these kinds could be written there."""
    target = as_path(path)
    if target.suffix.lower() not in suffixes:
        raise InputError(f"{target}: the name must end in one of {', '.join(suffixes)}")
    try:
        real = Path(os.path.realpath(target))
        is_open = not real.is_dir() and real.parent.is_dir() and os.access(real.parent, os.W_OK)
        mode = real.stat().st_mode if os.path.lexists(real) else None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(f"{target} cannot be written: {cause}") from None
    if not is_open:
        raise InputError(
            f"{target} cannot be written: it is a folder, or its folder is missing or read-only"
        )
    if mode is not None and not stat.S_ISREG(mode):
        raise InputError(f"{target} cannot be written: it is not an ordinary file")
    if mode is not None and not (mode & 0o222 and os.access(real, os.W_OK)):  # root may write any
        raise InputError(f"{target} is read-only; choose another name, or make it writable")
    return target


def write_atomically(target: Path, data: bytes) -> None:
    """Write a draft beside the file, give it the file's owner and permissions, and rename it."""
    real = Path(os.path.realpath(target))
    draft = real.with_name(f".{real.name[:64]}.{secrets.token_hex(4)}.part")
    try:
        old = real.stat() if real.exists() else None
        flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0)
        with open(os.open(draft, flags, 0o600 if old else 0o666), "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if old:
            _give_to(draft, old)
        os.replace(draft, real)
    except OSError as error:
        raise InputError(f"{target} cannot be written: {error.strerror or error}") from None
    finally:
        draft.unlink(missing_ok=True)


def _give_to(draft: Path, old: os.stat_result) -> None:
    for owner in (old.st_uid, -1) if hasattr(os, "chown") else ():
        try:
            os.chown(draft, owner, old.st_gid)
            break
        except OSError:  # only root may give a file away, and only members to a group
            continue
    draft.chmod(stat.S_IMODE(old.st_mode))
