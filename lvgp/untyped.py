"""Names for the values whose type cannot be known before they are read.

Outside a short list of modules, `Any` appears only through these names.
"""

from collections.abc import Mapping
from typing import Any, TypeAlias

JsonValue: TypeAlias = Any
"""A value that is stored in JSON, or printed as JSON."""
JsonObject: TypeAlias = dict[str, Any]
"""Such values by name, as in a run's record or a result's figures."""
Keywords: TypeAlias = Mapping[str, Any]
"""Options or a contract's terms by name, as a caller gave them."""
Given: TypeAlias = Any
"""What a caller passed, or what a file's cell holds, before it has been checked."""
PyTree: TypeAlias = Any
"""Arrays in nested tuples, lists or dictionaries, as JAX takes them."""
Foreign: TypeAlias = Any
"""An object of an optional or untyped library, such as QuantLib, Dask or ArviZ."""
