"""Keep compiled functions on disk: one file for each function and signature.

A file is named by a hash of all that went into it, and is written whole or not at all. There is no
index, so any number of processes and versions of the package can share a folder. Numba's own cache
has an index that can point at the wrong code, and sees edits to the function's own file only.
"""

import hashlib
import pickle
import sys
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, compiler, serialize
from numba.misc.appdirs import user_cache_dir

from .._support.whole_files import replace_files
from .fingerprint import fingerprint

# Numba's settings that change the code it makes.
_SETTINGS = ("BOUNDSCHECK", "DEBUGINFO_DEFAULT", "LOOP_VECTORIZE", "OPT", "SLP_VECTORIZE")

_CHECKSUM_BYTES = hashlib.sha256().digest_size


class DiskCache(caching.NullCache):
    """A dispatcher's cache. A full disk or a damaged file costs one compilation, not the run."""

    def __init__(self, dispatcher: Any, tools: Any) -> None:
        """`tools` is what shapes the compiled code without being named in the function."""
        self._dispatcher, self._tools = dispatcher, tools
        self._file_name: str | None = None

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Numba holds its lock from here until it has compiled and saved what was not found."""
        function = self._dispatcher.py_func
        key = fingerprint((self._dispatcher, signature, self._tools, _environment(context)))
        # Numba tells symbols apart by counters, which repeat from one process to the next.
        function.__qualname__ = f"{function.__name__}_{key or uuid.uuid4().hex}"
        self._file_name = key and f"{function.__qualname__}.nbc"
        if self._file_name:
            for folder in _folders():
                with suppress(Exception):
                    saved = pickle.loads(_read(folder / self._file_name))
                    return compiler.CompileResult._rebuild(context, *saved)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if self._file_name is None or compiled.library.has_dynamic_globals:
            return
        for folder in _folders():
            with suppress(Exception):
                _write(folder / self._file_name, serialize.dumps(compiled._reduce()))
                return


def _environment(context: Any) -> tuple[Any, ...]:
    versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
    settings = [getattr(numba.config, name, None) for name in _SETTINGS]
    return versions, settings, context.codegen().magic_tuple()  # The last is the processor.


def _folders() -> list[Path]:
    if numba.config.CACHE_DIR:
        return [Path(numba.config.CACHE_DIR, "torch_dsmc")]
    return [Path(__file__).with_name("__pycache__"), Path(user_cache_dir("torch_dsmc", False))]


def _read(path: Path) -> bytes:
    content = path.read_bytes()
    checksum, data = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
    if checksum != hashlib.sha256(data).digest():
        raise OSError(f"{path} is damaged")
    return data


def _write(path: Path, data: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    replace_files([(path, hashlib.sha256(data).digest() + data)])
