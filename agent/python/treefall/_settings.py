"""The settings of `init`: their variables, their defaults and their checks."""

from __future__ import annotations

import os
from _collections_abc import Iterable, Mapping

from treefall import _native

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    Settings = dict[str, Any]
    Check = Callable[[str, Any], object]

_LETTERS_AND_DIGITS = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789"


def _wrong_type(name: str, value: object, wanted: str) -> TypeError:
    return TypeError(f"{name} must be {wanted}, not {type(value).__name__}")


def _text(name: str, value: object) -> str:
    if not isinstance(value, str):
        raise _wrong_type(name, value, "a str")
    if "\0" in value or len(value) > 1024:
        raise ValueError(f"{name} must have at most 1,024 characters, and no NUL")
    return value


def _is_server(address: str) -> bool:
    """Follows ParseServer, in agent/spool/server_address.cc."""
    if address.startswith(("http://", "https://")):
        address, _, path = address.partition("://")[2].partition("/")
        if path.strip(_LETTERS_AND_DIGITS + "/-._~%!$&'()*+;=:@"):
            return False
        if ":" not in address or address.endswith("]"):
            address += ":80"
    host, _, port = address.rpartition(":")
    bracketed = host.startswith("[") and host.endswith("]")
    invalid = host.strip(_LETTERS_AND_DIGITS + ("[]:.%" if bracketed else "._-"))
    is_port = port.isascii() and port.isdigit() and 0 < int(port) < 65536
    return bool(host) and not invalid and is_port


def _server(name: str, value: object) -> str:
    addresses = _text(name, value)
    if not all(_is_server(address.lstrip(" ")) for address in addresses.split(",")):
        raise ValueError(
            f"{name} is {addresses!r}; give HOST:PORT, as in '127.0.0.1:7411', or a URL, as in"
            " 'https://example.com/treefall', or several with commas"
        )
    return addresses


def _token(name: str, value: object) -> str:
    token = _text(name, value).strip()  # A token read from a file often ends in a newline.
    if not (token.isascii() and token.isprintable()):
        raise ValueError(f"{name} must be printable ASCII")
    return token


def _project(name: str, value: object) -> str:
    project = _text(name, value)
    if not 0 < len(project) <= 64 or project.strip(_LETTERS_AND_DIGITS + "._-"):
        raise ValueError(f"{name} is {project!r}; use 1 to 64 letters, digits, '.', '_' or '-'")
    return project


def _path(name: str, value: object) -> str:
    if not isinstance(value, (str, os.PathLike)):
        raise _wrong_type(name, value, "a path")
    return _text(name, os.fsdecode(value))


def _absolute_path(name: str, value: object) -> str:
    path = _path(name, value)
    return os.path.abspath(path) if path else ""  # The working directory may change later.


def _list(name: str, value: object) -> list[str]:
    if isinstance(value, (str, os.PathLike)):
        value = [part.strip() for part in _path(name, value).split(",")]
    if not isinstance(value, Iterable):
        raise _wrong_type(name, value, "a list of str")
    return [part for part in (_path(f"each of {name}", item) for item in value) if part]


def _error_types(name: str, value: object) -> list[object]:
    if isinstance(value, str):
        return list(_list(name, value))
    entries = list(value) if isinstance(value, Iterable) else [value]
    for entry in entries:
        if not (
            issubclass(entry, BaseException) if isinstance(entry, type) else type(entry) is str
        ):
            raise _wrong_type(f"each of {name}", entry, "an exception class or its name")
    return entries


def _tags(name: str, value: object) -> dict[str, str]:
    if not isinstance(value, Mapping):
        raise _wrong_type(name, value, "a dict")
    return {_text(f"each key of {name}", key): _native.text_of(tag) for key, tag in value.items()}


def _function(name: str, value: object) -> object:
    if not callable(value):
        raise _wrong_type(name, value, "a function that takes a treefall.Event")
    return value


def _boolean(name: str, value: object) -> bool:
    if name.startswith("TREEFALL_") and isinstance(value, str):
        return value.lower() not in ("0", "false", "no", "off")
    if not isinstance(value, bool):
        raise _wrong_type(name, value, "True or False")
    return value


def _seconds(name: str, value: object) -> float:
    if value is None:
        return 0.0
    if not isinstance(value, (int, float)) or isinstance(value, bool):
        raise _wrong_type(name, value, "a number of seconds")
    if not 0.01 <= value <= 1e9:
        raise ValueError(f"{name} is {value}; give at least 0.01 seconds, or None for no watcher")
    return float(value)


def _between(minimum: int, maximum: int) -> Check:
    def check(name: str, value: object) -> int:
        if name.startswith("TREEFALL_") and isinstance(value, str) and value.isdecimal():
            value = int(value)
        if not isinstance(value, int) or isinstance(value, bool):
            raise _wrong_type(name, value, "a whole number")
        if not minimum <= value <= maximum:
            raise ValueError(f"{name} is {value}; it must be from {minimum:,} to {maximum:,}")
        return value

    return check


# Each of these also has an environment variable: TREEFALL_ followed by its name in capitals.
_WITH_VARIABLES: dict[str, tuple[Check, object]] = {
    "server": (_server, "127.0.0.1:7411"),
    "token": (_token, ""),
    "project": (_project, ""),
    "tls": (_boolean, False),
    "tls_ca": (_absolute_path, ""),
    "release": (_text, ""),
    "environment": (_text, ""),
    "host": (_text, ""),
    "spool": (_absolute_path, ""),
    "in_app": (_list, []),
    "in_app_exclude": (_list, []),
    "secrets": (_list, []),
    "not_secrets": (_list, []),
    "ignore_errors": (_error_types, []),
    "log_messages": (_boolean, False),
    "request_body": (_boolean, False),
    "debug": (_boolean, False),
    "trail": (_between(0, 10_000), 0),
    "max_exceptions": (_between(1, 1_000_000), 100_000),
    "max_frames": (_between(2, 1_000_000), 10_000),
    "max_message_bytes": (_between(16, 4 << 20), 64 << 10),
    "max_local_bytes": (_between(16, 64 << 10), None),
    "max_source_bytes": (_between(0, 24 << 20), 4 << 20),
    "max_spool_bytes": (_between(64 << 10, 1 << 50), 256 << 20),
    "max_breadcrumbs": (_between(0, 10_000), 100),
}
_OPTIONAL: dict[str, Check] = {"tags": _tags, "before_send": _function}
_ALWAYS_GIVEN: dict[str, Check] = {
    "locals": _boolean,
    "source": _boolean,
    "columns": _boolean,
    "logging": _boolean,
    "signals": _boolean,
    "hang_after": _seconds,
}


def resolve(arguments: dict[str, object]) -> Settings | None:
    """Return the settings that these arguments and the environment give.

    An invalid argument raises. An invalid variable is not the program's fault, so it only causes a
    warning, and the result is None.
    """
    settings: Settings = {}
    for name, check in _ALWAYS_GIVEN.items():
        settings[name] = check(name, arguments[name])
    for name, check in _OPTIONAL.items():
        settings[name] = None if arguments[name] is None else check(name, arguments[name])
    for name, (check, default) in _WITH_VARIABLES.items():
        settings[name] = default if arguments[name] is None else check(name, arguments[name])
    for name, (check, _) in _WITH_VARIABLES.items():
        variable = f"TREEFALL_{name.upper()}"
        if arguments[name] is None and (value := os.environ.get(variable)):
            try:
                settings[name] = check(variable, value)
            except (TypeError, ValueError) as error:
                _native.warn(f"{error}. Nothing will be reported")
                return None
    # An object's fields need more room than one value, unless the user has set a limit for both.
    settings["max_object_bytes"] = settings["max_local_bytes"] or 1024
    settings["max_local_bytes"] = settings["max_local_bytes"] or 256
    return settings
