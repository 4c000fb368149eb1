import os
import socket
import subprocess
import sys
from pathlib import Path

import torch.distributed as dist


def torchrun(module, *arguments):
    """Runs a module as two ranks on loopback, and returns what they print."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launcher = (
        f"-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port {port}"
    )
    command = [sys.executable, *launcher.split(), "-m", module, *map(str, arguments)]
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    root = Path(__file__).parents[1]
    result = subprocess.run(
        command, cwd=root, env=environment, capture_output=True, text=True, timeout=600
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
