"""A real Slurm of one node, on loopback."""

import os
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from tests.support import run

CONFIG = """
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
JobCompType=jobcomp/filetxt
JobCompLoc={folder}/jobs.txt
MailProg=/bin/true
MpiDefault=none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=batch_sched_delay=0,sched_interval=1,kill_invalid_depend
SlurmdParameters=config_overrides
ReturnToService=2
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4 RealMemory=16000
PartitionName=main Nodes=localhost Default=YES DefMemPerCPU=1000
"""


def wait_until(condition, seconds):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, run("squeue")
        time.sleep(0.3)


def free_ports():
    with socket.create_server(("127.0.0.1", 0)) as a, socket.create_server(("127.0.0.1", 0)) as b:
        return a.getsockname()[1], b.getsockname()[1]


@contextmanager
def running_slurm(program):
    """Yields a function that waits for the queue to empty, and returns the jobs since last time."""
    with ExitStack() as stack:
        # A short path: sockets' names are limited.
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm-")))
        folder.chmod(0o755)
        ports = free_ports()
        (folder / "slurm.conf").write_text(CONFIG.format(folder=folder, ports=ports))
        (folder / "munge.key").write_bytes(os.urandom(64))
        (folder / "munge.key").chmod(0o600)
        stack.enter_context(pytest.MonkeyPatch.context()).setenv(
            "SLURM_CONF", str(folder / "slurm.conf")
        )

        def start(name, *flags):
            # Slurm binds to the address of the host's name, and signals processes by ancestry.
            # In namespaces of its own it stays on loopback, and its jobs end with it.
            apart = "unshare", "--uts", "--pid", "--mount-proc", "--kill-child"
            command = "sh", "-c", 'hostname localhost && "$@" & wait', "-", program(name), *flags
            process = subprocess.Popen([*apart, *command], start_new_session=True)
            stack.callback(process.wait)
            stack.callback(process.kill)

        files = (f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed"))
        start("munged", "--foreground", f"--socket={folder}/munge.socket", *files)
        wait_until((folder / "munge.socket").exists, 20)
        start("slurmctld", "-D")
        start("slurmd", "-D")
        wait_until(lambda: run("sinfo", "-h", "-o", "%T").strip() == "idle", 60)
        sockets = [line.split() for line in Path("/proc/net/tcp").read_text().splitlines()[1:]]
        assert {f"0100007F:{port:04X}" for port in ports} <= {entry[1] for entry in sockets}
        log = stack.enter_context((folder / "jobs.txt").open())

        def finished():
            wait_until(lambda: not run("squeue", "-h").strip(), 400)
            rows = (line.split() for line in log.readlines())
            return [dict(field.split("=", 1) for field in row if "=" in field) for row in rows]

        yield finished
