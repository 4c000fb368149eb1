import os
import socket
import subprocess
import sys
from pathlib import Path

import torch.distributed as dist


def torchrun(program, *arguments, ranks=2, folder=Path(__file__).parents[1]):
    """Runs a module or a script's Path as ranks on loopback, and returns what they print."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    address = f"--master-addr 127.0.0.1 --master-port {port}"
    launcher = f"-m torch.distributed.run --nproc-per-node {ranks} {address}"
    what = [program] if isinstance(program, Path) else ["-m", program]
    command = [sys.executable, *launcher.split(), *map(str, (*what, *arguments))]
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    result = subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, timeout=600
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


def leave():
    """Ends a rank once all are done. A gloo thread that frees a tensor while the interpreter shuts
    down aborts the process, and a DDP or FSDP model keeps those threads alive until then."""
    dist.barrier()
    dist.destroy_process_group()
    sys.stdout.flush()
    os._exit(0)
