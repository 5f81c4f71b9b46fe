"""Seal a state with its checksum, and unpickle what another Python or pandas may have written."""

import datetime
import hashlib
import io
import pickle
from functools import partial
from importlib.util import find_spec
from typing import Any
from zoneinfo import ZoneInfo

from spatialpanel.panel.formulas.known_functions import NEEDS_TRUST
from spatialpanel.storage.bytecode import checked_code
from spatialpanel.storage.plain_types import is_plain_type, stand_in

# Stand-ins for the zones of pytz, which pandas 2 uses and pandas 3 does not install.
_WITHOUT_PYTZ = {
    "_p": lambda name, *offsets: ZoneInfo(name),
    "_UTC": lambda: datetime.UTC,
    "FixedOffset": lambda minutes: datetime.timezone(datetime.timedelta(minutes=minutes)),
}


class UnreadableError(ValueError):
    """Saved results cannot be opened, for the reason that the message gives."""


class UntrustedError(UnreadableError):
    """A pickle names something that saved results do not use."""


def sealed(state: dict[str, Any], format: int, version: str) -> dict[str, Any]:
    """The state as bytes, beside their checksum. Every release looks for ``format`` out here."""
    envelope = {"format": format, "version": version, "state": pickle.dumps(state, protocol=4)}
    return {**envelope, "sha256": _checksum(envelope)}


def unsealed(envelope: dict[str, Any], newest: int, trust: bool) -> dict[str, Any]:
    """The state that was sealed, with its format. Formats 1 to 3 are bare states."""
    is_bare = "layout" in envelope
    if not is_bare and envelope.get("sha256") != _checksum(envelope):
        raise UnreadableError("The saved file is damaged: its checksum does not match.")
    if envelope["format"] > newest:
        raise UnreadableError(
            f"This file has format {envelope['format']}, from a newer spatialpanel "
            f"({envelope.get('version')}). This version reads formats up to {newest}: upgrade it."
        )
    return (
        envelope
        if is_bare
        else {**unpickle(envelope["state"], trust), "format": envelope["format"]}
    )


def _checksum(envelope: dict[str, Any]) -> str:
    digest = hashlib.sha256(f"{envelope.get('format')} {envelope.get('version')}".encode())
    digest.update(envelope.get("state", b""))
    return digest.hexdigest()


def unpickle(payload: bytes, trust: bool, python: str | None = None) -> Any:
    """As ``pickle.loads``, but it needs no pytz, and refuses the bytecode of another Python.

    Without ``trust`` it builds only the types that saved results are made of.
    """

    class Unpickler(pickle.Unpickler):
        def find_class(self, module: str, name: str) -> Any:
            if module == "pytz" and name in _WITHOUT_PYTZ and find_spec("pytz") is None:
                return _WITHOUT_PYTZ[name]
            if (module, name) == ("spatialpanel", "_restore"):
                restore = super().find_class(module, name)
                return lambda state: restore(state, trust)
            if not trust and (harmless := stand_in(module, name)) is not None:
                return harmless
            if not (trust or is_plain_type(module, name)):
                raise UntrustedError(
                    f"The file names {module}.{name}, which is none of the types that saved "
                    f"results use, and opening it would run that. {NEEDS_TRUST}."
                )
            found, code = super().find_class(module, name), partial(checked_code, python)
            if name == "_builtin_type":  # through which cloudpickle asks for the type of code
                return lambda kind: code if kind == "CodeType" else found(kind)
            return code if (module, name) == ("types", "CodeType") else found

    return Unpickler(io.BytesIO(payload)).load()
