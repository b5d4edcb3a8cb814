"""The studies that pytest runs share the tests' fixtures and their settings of the process."""

from tests.conftest import data, made_once, posterior, run_file, x64

__all__ = ["data", "made_once", "posterior", "run_file", "x64"]
