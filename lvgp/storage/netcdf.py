"""The run file: netCDF groups that ArviZ opens, under a format name and version."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from lvgp.errors import InputError
from lvgp.runtime import atomic

FORMAT, FORMAT_VERSION = "lvgp-run", 3
_HDF5 = b"\x89HDF\r\n\x1a\n"


class NewerFormatError(InputError):
    """A later release wrote the file, so it must not be taken for damaged and replaced."""


def write_groups(
    path: str | os.PathLike, groups: Mapping[str, xr.Dataset], record: Mapping[str, Any]
) -> None:
    attrs = {"format": FORMAT, "format_version": FORMAT_VERSION, "record": json.dumps(record)}
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})
    # Checksums turn silent damage to the numbers into an error on reading.
    encoding = {
        f"/{name}": {
            variable: {"fletcher32": True}
            for variable, array in group.data_vars.items()
            if array.dtype.kind == "f" and array.ndim and array.size
        }
        for name, group in groups.items()
    }
    with atomic(path) as temporary:
        tree.to_netcdf(temporary, engine="h5netcdf", encoding=encoding)


def is_run_file(path: str | os.PathLike) -> bool:
    try:
        with open(path, "rb") as file:
            return file.read(len(_HDF5)) == _HDF5
    except OSError:
        return False


def require_version(path: str | os.PathLike, found: Any, newest: int) -> None:
    if found not in range(1, newest + 1):
        raise NewerFormatError(
            f"{path} has format version {found}, and this lvgp reads up to {newest}; upgrade it."
        )


def read_groups(path: str | os.PathLike) -> tuple[dict[str, xr.Dataset], dict[str, Any], int]:
    if not Path(path).is_file():
        hint = "it is a folder" if Path(path).is_dir() else "no such file"
        raise InputError(f"Cannot read {path}: {hint}. Give a file that `lvgp fit` wrote.")
    foreign = InputError(f"{path} is not an lvgp run; give a file that `lvgp fit` wrote.")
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
        raise damaged(path, error) from error


def damaged(path: str | os.PathLike, error: Exception) -> InputError:
    return InputError(f"{path} is truncated or damaged ({error}); copy it again, or refit.")
