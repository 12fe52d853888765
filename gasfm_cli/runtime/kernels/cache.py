"""The disk cache of machine code.

There is one file for each kernel, signature and processor: the fingerprint, a checksum, then the code. A file is
replaced whole and there is no index, so processes that compile at the same time cannot mix theirs up.
"""

from __future__ import annotations

import os
import pickle
import zlib
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from gasfm_cli.runtime.kernels.fingerprint import digest
from gasfm_cli.runtime.kernels.loader import MachineCode


def cache_folders(source: Path) -> list[Path]:
    """For the kernels of one source file, best first: beside it and in the user's cache, or in NUMBA_CACHE_DIR."""
    own_name = f"{source.parent.name}-{digest(str(source.parent))[:16]}"
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, own_name)]
    users = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or os.path.expanduser("~/.cache")
    folders = [source.parent / "__pycache__", Path(users, "gasfm", own_name)]
    return [folder for folder in folders if folder.is_absolute()]


@dataclass(frozen=True)
class CacheEntry:
    folders: list[Path]
    file_name: str
    fingerprint: str

    def _header(self, pickled: bytes) -> bytes:
        """With a checksum, since damaged machine code would crash the process or compute wrong values."""
        return self.fingerprint.encode() + zlib.crc32(pickled).to_bytes(4)

    def read(self) -> MachineCode | None:
        for folder in self.folders:
            with suppress(OSError, ImportError, AttributeError):  # the last two if it names a class that has moved
                content = (folder / self.file_name).read_bytes()
                pickled = content[len(self._header(b"")) :]
                if content.startswith(self._header(pickled)):
                    return MachineCode(*pickle.loads(pickled))
        return None

    def write(self, code: MachineCode) -> bool:
        """Whether a folder took it. A full disk costs the next run a compilation, and this run nothing."""
        pickled = pickle.dumps(tuple(code))
        for folder in self.folders:
            temporary = folder / f"{self.file_name}.{os.urandom(4).hex()}.tmp"
            try:
                folder.mkdir(parents=True, exist_ok=True)
                temporary.write_bytes(self._header(pickled) + pickled)
                os.replace(temporary, folder / self.file_name)
            except OSError:
                with suppress(OSError):
                    temporary.unlink()
            else:
                return True
        return False
