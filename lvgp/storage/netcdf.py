"""The run file: netCDF groups that ArviZ opens, under a format name and version."""

import io
import json
import os
import re
from collections.abc import Mapping
from pathlib import Path

import h5netcdf
import h5py
import xarray as xr
from xarray.backends import H5NetCDFStore

from lvgp.errors import InputError
from lvgp.outputs import Kind
from lvgp.runtime import atomic
from lvgp.untyped import JsonObject, JsonValue, Keywords

FORMAT = "lvgp-run"
FORMAT_VERSION = 3
_HDF5 = b"\x89HDF\r\n\x1a\n"
TIMELINE_DIMENSIONS = {
    "times": ("node",),
    "trading": ("node",),
    "leads": ("clock_draw", "node"),
    "forward_errors": ("forward_draw", "node"),
    "rate_errors": ("rate_draw",),
}
"""The dimensions of each field of a `Timeline`, in the group of that name."""


class UnopenedError(InputError):
    """The file cannot be read here or now, but it must not be taken for damaged and replaced."""


class NewerFormatError(UnopenedError):
    """A later release wrote the file."""


def write_groups(
    path: str | os.PathLike, groups: Mapping[str, xr.Dataset], record: Keywords
) -> None:
    """Write netCDF groups and the record as one file, atomically."""
    attrs = {"format": FORMAT, "format_version": FORMAT_VERSION, "record": json.dumps(record)}
    # HDF5 can crash the interpreter when a write fails, so only Python writes to the disk.
    image = io.BytesIO()
    # The file is opened here, since under a Dask client `to_netcdf` needs a path to lock.
    with h5netcdf.File(image, "w") as file:
        xr.Dataset(attrs=attrs).dump_to_store(H5NetCDFStore(file, mode="w"))
        for name, group in groups.items():
            group.dump_to_store(H5NetCDFStore(file, name, mode="w"), encoding=_checksums(group))
    with atomic(path) as temporary:
        temporary.write_bytes(image.getbuffer())


def _checksums(group: xr.Dataset) -> dict:
    """Return the encoding that turns silent damage to the numbers into an error on reading."""
    return {
        variable: {"fletcher32": True}
        for variable, array in group.data_vars.items()
        if array.dtype.kind == "f" and array.ndim and array.size
    }


def _is_replaceable_run(path: Path, head: bytes) -> bool:
    """Return whether a file is a run, even a damaged one, and so may be replaced.

    Another program's netCDF file may not be, nor may one that is open.
    """
    if not head.startswith(_HDF5):
        # A crash can leave a file cut very short, or full of zeros.
        return _HDF5.startswith(head) or not head.strip(b"\0")
    try:
        with h5py.File(path, "r") as file:
            found = file.attrs.get("format")
            return (found.decode() if isinstance(found, bytes) else str(found)) == FORMAT
    except OSError as error:
        _require_unlocked(path, error)
        return True


RUN = Kind("an lvgp run", _is_replaceable_run)


def _require_unlocked(path: str | os.PathLike, error: Exception) -> None:
    if isinstance(error, BlockingIOError) or re.search("unable to lock|already open", str(error)):
        raise UnopenedError(
            f"{path} is locked, since a program has it open for writing; close it there."
        ) from error


def is_run_file(path: str | os.PathLike) -> bool:
    """Return whether a file begins as a run does."""
    try:
        with open(path, "rb") as file:
            return file.read(len(_HDF5)) == _HDF5
    except OSError:
        return False


def require_version(path: str | os.PathLike, found: JsonValue, newest: int) -> None:
    """Refuse a file whose format is newer than this release reads."""
    if found not in range(1, newest + 1):
        raise NewerFormatError(
            f"{path} has format version {found}, and this lvgp reads up to {newest}; upgrade it."
        )


def read_groups(path: str | os.PathLike) -> tuple[dict[str, xr.Dataset], JsonObject, int]:
    """Return a run file's groups, its record and its format version."""
    if not Path(path).is_file():
        hint = "it is a folder" if Path(path).is_dir() else "no such file"
        raise InputError(f"Cannot read {path}: {hint}. Give a file that `lvgp fit` wrote.")
    foreign = InputError(f"{path} is not an lvgp run; give a file that `lvgp fit` wrote.")
    if not os.access(path, os.R_OK):
        raise UnopenedError(f"Cannot read {path}: permission denied.")
    if not is_run_file(path):
        raise foreign
    try:
        with xr.open_datatree(path, engine="h5netcdf", phony_dims="sort") as tree:
            if tree.attrs.get("format") != FORMAT:
                raise foreign
            require_version(path, tree.attrs.get("format_version"), FORMAT_VERSION)
            groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
            groups = {name: group.drop_encoding() for name, group in groups.items()}
            return groups, json.loads(tree.attrs["record"]), int(tree.attrs["format_version"])
    except InputError:
        raise
    except Exception as error:  # HDF5 reports damage through many error types.
        _require_unlocked(path, error)
        raise damaged(path, error) from error


def damaged(path: str | os.PathLike, error: Exception) -> InputError:
    """Return the error that tells a user of a damaged file."""
    return InputError(f"{path} is truncated or damaged ({error}); copy it again, or refit.")
