"""Where compiled kernels are kept, and when they are out of date.

numba's own cache watches only the file that defines a kernel, although the machine code also holds the
functions and constants of other files. This one takes its place for our kernels, and for no others.
"""

import gc
import hashlib
import inspect
import logging
import os
import pickle
import re
import shutil
import stat
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, cached_property, wraps
from numbers import Number
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba import config
from numba.core import caching, compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import overload

Function = TypeVar("Function", bound=Callable[..., Any])
_HERE, _PACKAGE = Path(__file__).resolve().parent, __name__.partition(".")[0]
_COMPILED = re.compile(rb"numba|@(\w+[._])?kernel|NamedTuple")  # the order of a tuple's fields is compiled in


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:20]


# Read on import, since an upgrade may replace the files under a running process.
_SOURCES = _digest(
    [text for path in sorted(_HERE.rglob("*.py")) if _COMPILED.search(text := path.read_bytes())]
)


def _inlined(value: Any, seen: set[object]) -> Iterator[object]:
    """The code and constants that a kernel reaches, in whichever file of the package they stand."""
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, Number | str | bytes | None):
        yield value
    elif isinstance(value, np.ndarray):
        yield value.dtype, value.shape, value.tobytes()
    elif isinstance(value, tuple):
        yield [list(_inlined(member, seen)) for member in value]
    elif isinstance(value, CodeType):
        yield value.co_code, value.co_names, list(_inlined(value.co_consts, seen))
    elif isinstance(value, FunctionType) and value.__module__.startswith(_PACKAGE) and value not in seen:
        seen.add(value)
        names, scope = _names(value.__code__), value.__globals__
        found = [scope[name] for name in names if name in scope]
        for module in found.copy():  # for `module.CONSTANT`
            if isinstance(module, ModuleType) and module.__name__.startswith(_PACKAGE):
                found += [vars(module)[name] for name in names if name in vars(module)]
        fields = [getattr(kind, "_fields", ()) for kind in inspect.get_annotations(value).values()]
        yield from _inlined((value.__code__, value.__defaults__, *found, *fields), seen)


def _names(code: CodeType) -> list[str]:
    inner = (name for own in code.co_consts if isinstance(own, CodeType) for name in _names(own))
    return [*code.co_names, *inner]


def _places() -> Iterator[Path]:
    """In order of preference. Each serves this installation alone."""
    own = f"{_HERE.name}-{_digest(str(_HERE))}"
    if config.CACHE_DIR:
        yield Path(config.CACHE_DIR, _PACKAGE, own).absolute()
    yield _HERE / "__pycache__"
    user = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), _PACKAGE)
    if user.is_absolute() and _made_private(user):
        yield user / own


def _made_private(folder: Path) -> bool:
    """Entries are run as code, and a container's home may be a folder that everyone shares."""
    try:
        folder.parent.mkdir(0o700, parents=True, exist_ok=True)
        folder.mkdir(0o700, exist_ok=True)
        own, *above = (path.stat() for path in (folder, *folder.resolve().parents))
    except OSError:
        return False
    return (
        own.st_uid == os.getuid()
        and above[0].st_uid in (0, own.st_uid)
        and not own.st_mode & stat.S_IWOTH
        and all(found.st_mode & stat.S_ISVTX or not found.st_mode & stat.S_IWOTH for found in above)
    )


@cache
def _folder() -> Path | None:
    """The folder for these sources. When it is new, those of other sources are removed."""
    for place in _places():
        folder = place / f"kernels-{_SOURCES}"
        with suppress(OSError):
            if not folder.exists():
                folder.mkdir(parents=True, exist_ok=True)
                for stale in set(place.glob("kernels-*")) - {folder}:
                    shutil.rmtree(stale, ignore_errors=True)
                for stale in place.glob("*.nb[ic]"):  # from numba's own cache
                    stale.unlink(missing_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    _say_unsaved()
    return None


@cache
def _say_compiling() -> None:
    """As a warning of the logger, which Python shows even where nobody has set up logging."""
    if _folder() is not None:
        logging.getLogger(__name__).warning(
            "torchqc is compiling its kernels, which takes about half a minute, once for each installation"
        )


@cache
def _say_unsaved() -> None:
    logging.getLogger(__name__).warning(
        "torchqc cannot save its compiled kernels, so every run compiles them again, which takes half a "
        "minute: set NUMBA_CACHE_DIR to a writable folder of your own"
    )


class KernelCache(caching.NullCache):  # type: ignore[misc]
    """For a dispatcher's `_cache`. It touches no folder until the kernel is first called."""

    def __init__(self, function: Any) -> None:
        self._function = function

    @cached_property
    def _file(self) -> Any:
        function, folder = self._function, _folder()
        name = f"{function.__module__}.{function.__qualname__}.{sys.implementation.cache_tag}"
        return folder and caching.IndexDataCacheFile(str(folder), name, _digest([*_inlined(function, set())]))

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        key = signature, context.codegen().magic_tuple()
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            # Processes that compile at the same time can leave one's entry under another's key.
            if self._file and (entry := self._file.load(key)) and entry[0] == key:
                return compiler.CompileResult._rebuild(context, *entry[1])
        _say_compiling()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if self._file and not compiled.library.has_dynamic_globals:  # addresses hold for one process only
            key = signature, compiled.codegen.magic_tuple()
            try:
                self._file.save(key, (key, compiled._reduce()))
            except (EOFError, pickle.UnpicklingError):  # an index that was cut short
                self._file.flush()
            except FileNotFoundError:  # newer sources have removed the folder
                pass
            except OSError:  # such as a full quota
                _say_unsaved()


@contextmanager
def _without_collecting() -> Iterator[None]:
    """Compiling makes so many objects that the garbage collector would walk all of torch again and again."""
    with global_compiler_lock:  # so that no other thread takes this pause for the user's own
        enabled = gc.isenabled()
        gc.disable()
        try:
            yield
        finally:
            if enabled:
                gc.enable()


def kernel(function: Function) -> Function:
    """Compile a loop with numba: cached on disk, free of the GIL, and allowed to reorder sums for SIMD.

    It makes no array and returns none. So numba need not count references, which is slow in short loops.
    """
    return _compiled(function, _nrt=False)


def inlined_kernel(function: Function) -> Function:
    """A `kernel` for the innermost loops of others, where passing its many arrays would take too long."""
    return _compiled(function, _nrt=False, forceinline=True)


def allocating_kernel(function: Function) -> Function:
    """A `kernel` that may make arrays. It leaves its hot loops to kernels that do not."""
    return _compiled(function, _nrt=True)


def _compiled(function: Function, **options: Any) -> Function:
    """Another kernel calls a plain copy, without the conversions from Python, which are slow to compile."""
    options = {"forceinline": False, **options}  # or a callee would inherit it
    options |= {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy", "no_cfunc_wrapper": True}
    compiled = numba.njit(nogil=True, **options)(function)
    compiled._cache = KernelCache(function)  # numba's settings for its cache hold for the whole process
    compiled.compile = _without_collecting()(compiled.compile)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        return compiled(*arguments)

    call.stats = compiled.stats  # type: ignore[attr-defined]
    overload(call, jit_options=options, strict=False)(lambda *_: function)
    return cast(Function, call)
