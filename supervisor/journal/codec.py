"""The journal's values: compressed JSON that can also hold numpy arrays. Nothing in it is ever executed."""

import base64
import json
import zlib
from typing import Any


def encode(value: Any) -> bytes:
    return zlib.compress(json.dumps(value, default=_lower, separators=(",", ":")).encode(), 1)


def decode(data: bytes) -> Any:
    return json.loads(zlib.decompress(data), object_hook=_raise)


def _lower(value: Any) -> Any:
    import numpy as np

    if isinstance(value, np.ndarray):
        return {"=array": base64.b64encode(value.tobytes()).decode(), "type": value.dtype.str, "shape": value.shape}
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError(f"a {type(value).__name__} cannot be stored in the journal")


def _raise(value: dict[str, Any]) -> Any:
    if "=array" in value:  # no variable's name holds an equals sign
        import numpy as np  # late, since `status` reads records that have no array

        return np.frombuffer(base64.b64decode(value["=array"]), value["type"]).reshape(value["shape"]).copy()
    return value
