"""The conventions of listed option markets. A module lists its markets by making their records.

Every module here is imported, so a new file is all that the reader and the manual need.
"""

import importlib
import pkgutil

for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")
