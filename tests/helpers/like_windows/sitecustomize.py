"""With this folder on PYTHONPATH, Python lacks what it lacks on Windows, and keeps two of that system's habits."""

import os
import shutil
import signal
import sys
import time

for module in "fcntl", "resource", "pwd", "grp", "termios", "mpi4py":
    sys.modules[module] = None
CALLS = "fork pread pwrite posix_fadvise statvfs sysconf getuid getsid setsid killpg sched_getaffinity fdatasync fchmod"
for owner, names in (os, CALLS), (signal, "SIGUSR1 SIGUSR2 SIGKILL SIGHUP SIGALRM SIGPIPE alarm pthread_sigmask"):
    for name in names.split():
        vars(owner).pop(name, None)


def refuse_open_files(event, args):
    """A file that is open can be neither removed, renamed nor replaced."""
    paths = args[: {"os.remove": 1, "os.rename": 2}.get(event, 0)]
    if paths and os.path.isdir("/proc/self/fd"):
        held = {os.path.realpath(f"/proc/self/fd/{number}") for number in os.listdir("/proc/self/fd")}
        if not held.isdisjoint(map(os.path.realpath, paths)):
            raise PermissionError(13, "The file is being used by another process", paths[0])


shutil.disk_usage = lambda path: shutil._ntuple_diskusage(2**40, 0, 2**40)  # Windows has it without statvfs
sys.addaudithook(refuse_open_files)
time.monotonic = lambda fine=time.monotonic: fine() // (1 / 64) / 64  # the clock ticks 64 times a second
