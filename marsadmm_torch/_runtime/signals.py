"""Holds back Ctrl-C, and other signals that Python handles, while a step is being written."""

import _signal  # the public module's enums cost as much as a step
import ctypes
import os
import threading
from typing import Any

_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGALRM", "SIGUSR1", "SIGUSR2", "SIGBREAK")
_SIGNALS = [getattr(_signal, name) for name in _NAMES if hasattr(_signal, name)]
_sigaction = ctypes.PyDLL(None).sigaction if os.name == "posix" else None
_Action = ctypes.c_int64 * 64  # more than any system's struct sigaction


def _set_python_handler(number: int, handler: Any) -> None:
    """signal.signal would also oust a handler in C, such as faulthandler's, and reset flags."""
    if _sigaction is None:
        _signal.signal(number, handler)
        return
    _sigaction(number, None, action := _Action())
    try:
        _signal.signal(number, handler)
    finally:
        _sigaction(number, action, None)


class uninterrupted:
    """Signals that arrive inside this context are handled at its end."""

    def __enter__(self) -> None:
        self._handlers: dict[int, Any] = {}
        self._pending: list[tuple[int, Any]] | None = []
        if threading.current_thread() is threading.main_thread():  # no other runs handlers
            try:
                for number in _SIGNALS:
                    if callable(handler := _signal.getsignal(number)):
                        self._handlers[number] = handler
                        _set_python_handler(number, self._hold)
            except BaseException:
                self.__exit__()
                raise

    def _hold(self, number: int, frame: Any) -> None:
        if self._pending is None:  # a second signal cut the way out short
            self._handlers[number](number, frame)
        else:
            self._pending.append((number, frame))

    def __exit__(self, *_: object) -> None:
        pending, self._pending = self._pending or [], None
        for number, handler in self._handlers.items():
            _set_python_handler(number, handler)
        for number, frame in pending:
            self._handlers[number](number, frame)
