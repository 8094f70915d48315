"""Compile the Triton kernels for a GPU that is not there, with the arguments of a real call.

Triton cannot both interpret and compile in one process, and its driver is replaced here, so this
needs a process of its own: python tests/triton_compiler.py float32:80 float64:90
"""

import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import CompiledKernel

import torch_dsmc as td
from torch_dsmc._relaxation import triton as gate
from torch_dsmc._relaxation.triton import advance, fit, launch, rewind

# Instructions that round otherwise than IEEE 754 says, or add floats in no fixed order.
_INEXACT = r"\b\w+\.(?:approx|full)\b[.\w]*|[.\w]+\.tf32[.\w]*|\b(?:atom|red)\.[.\w]+"


def compile_all(dtype, architecture):
    """For each kernel, what `describe` says."""
    driver = SimpleNamespace(
        get_current_device=lambda: architecture,
        get_current_stream=lambda _: 0,
        get_current_target=lambda: GPUTarget("cuda", architecture, 32),
    )
    for module in advance, fit, rewind:  # Their binaries may be for another architecture.
        for kernel in vars(module).values():
            if isinstance(kernel, launch.Kernel):
                kernel._binaries.clear()
    triton.runtime.driver.set_active(driver)
    compiled, started, start = {}, [], launch.Kernel.__call__

    def compile_only(kernel, programs, *arguments):
        binary = kernel.function.warmup(*arguments, grid=(programs,), **kernel.options)
        assert compiled.setdefault(binary.name, binary) is binary, "It was compiled twice."
        # The driver gets the same from Triton's own launch as from our shorter way.
        kernel.function[(programs,)](*arguments, **kernel.options)
        start(kernel, programs, *arguments)
        ours, own = started.pop(), started.pop()
        assert all(x is y or x == y for x, y in zip(ours, own, strict=True))
        if kernel is advance._collide_round:  # One collision, so that the other kernels are called.
            reports = arguments[kernel.function.arg_names.index("reports")]
            reports.zero_()[..., advance._REAL.value] = 1

    with (
        patch.object(launch.Kernel, "__call__", compile_only),
        patch.object(CompiledKernel, "_init_handles"),
        patch.object(CompiledKernel, "launch_metadata"),
        patch.object(CompiledKernel, "run", staticmethod(lambda *all_: started.append(all_))),
        patch.object(gate, "is_default_for", lambda _: True),
        patch.object(gate, "_passes", lambda *_: True),
    ):
        for shape, steps in ((3001,), 1), ((16, 1024), 20):
            v0 = torch.randn(*shape, 3, dtype=dtype, requires_grad=True)
            v = td.dsmc(v0, td.PowerLaw(), dt=0.1, steps=steps, backend="triton", basis="quartic")
            v.square().sum().backward()
    return {name: describe(binary) for name, binary in compiled.items()}


def describe(binary):
    ptx = binary.asm["ptx"]
    target = re.search(r"\.target (\w+)", ptx)[1]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(ptx)
        command = [triton.knobs.nvidia.ptxas.path, "-v", "--fmad=false", f"-arch={target}"]
        log = subprocess.run(
            [*command, "kernel.ptx"], cwd=folder, capture_output=True, text=True, check=True
        ).stderr
    return {
        "target": target,
        "registers": int(re.search(r"Used (\d+) registers", log)[1]),
        "spilled bytes": int(re.search(r"(\d+) bytes spill stores", log)[1]),
        "shared bytes": binary.metadata.shared,
        "inexact": sorted(set(re.findall(_INEXACT, ptx))),
        # With one layout, each particle is read and written by one thread.
        "changes layout": "convert_layout" in binary.asm["ttgir"],
    }


if __name__ == "__main__":
    found = {}
    for job in sys.argv[1:]:
        precision, architecture = job.split(":")
        found[job] = compile_all(getattr(torch, precision), int(architecture))
    print(json.dumps(found))
