"""Runs Python, with these arguments, in a network of its own that has only loopback.

Beam's job servers and worker pools listen on every interface, whatever host they are given, and
run the code that they are sent.
"""

import ctypes
import fcntl
import os
import socket
import struct
import sys
from pathlib import Path

CLONE_NEWUSER, CLONE_NEWNET = 0x10000000, 0x40000000
SIOCSIFFLAGS, IFF_UP = 0x8914, 1


def isolate():
    if sys.platform != "linux":
        raise OSError("it needs Linux")
    user, group = os.geteuid(), os.getegid()
    if ctypes.CDLL(None, use_errno=True).unshare(CLONE_NEWNET | (CLONE_NEWUSER if user else 0)):
        raise OSError(os.strerror(ctypes.get_errno()))
    return user, group


def set_up(user, group):
    if user:
        Path("/proc/self/setgroups").write_text("deny")
        Path("/proc/self/uid_map").write_text(f"{user} {user} 1")
        Path("/proc/self/gid_map").write_text(f"{group} {group} 1")
    with socket.socket() as control:
        fcntl.ioctl(control, SIOCSIFFLAGS, struct.pack("16sh22x", b"lo", IFF_UP))


if __name__ == "__main__":
    try:
        identity = isolate()
    except OSError as error:
        print(f"No private network ({error}): Beam listens on every interface.", file=sys.stderr)
    else:
        set_up(*identity)
    os.execv(sys.executable, [sys.executable, *sys.argv[1:]])
