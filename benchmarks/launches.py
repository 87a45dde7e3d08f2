"""Compile for an H100 without having one, and count what the program would do."""

import functools
import re
import time

import jax
from jax.experimental import topologies

# NVIDIA's figures for the H100 SXM, under the names of XLA's GpuDeviceInfoProto.
H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "cuda_compute_capability": "{major: 9}",
    "device_memory_size": 80_995 * 2**20,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 2**10,
    "threads_per_core_limit": 2**11,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
NO_WORK = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}


@functools.cache
def h100():
    jax.devices()  # Loads the plugin.
    device = " ".join(f"{name}: {value}" for name, value in H100.items())
    config = (
        f'platform_name: "CUDA" device_description_str: "H100" gpu_device_info {{{device}}} '
        "runtime_version {major: 13} dnn_version_info {major: 9 minor: 7}"
    )
    topology = topologies.get_topology_desc("h100", "cuda", target_config=config, topology="1x1x1")
    return jax.sharding.SingleDeviceSharding(topology.devices[0])


def compile_for_h100(function, *args):
    """`args` may be shapes. Returns the program, and the seconds that it took to make."""
    types = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=h100()), args)
    began = time.perf_counter()
    program = jax.jit(function).lower(*types).compile()
    return program, time.perf_counter() - began


def count(text):
    """The launches and the synchronisations with the host in an optimised HLO module.

    A loop of known length counts its body that often. Any other loop counts one turn, and
    a conditional its longest branch; each of those synchronises.
    """
    bodies = dict(re.findall(r"(?ms)^(?:ENTRY )?%(\S+) \([^\n]*\{\n(.*?)^\}", text))

    def of(name):
        launches = waits = 0
        for line in bodies[name].splitlines():
            operation = re.search(r" = .*?[\])}] ([\w-]+)\(", line)[1]
            called = [word for word in re.findall(r"%([\w.-]+)", line) if word in bodies]
            if operation == "while":
                trips = re.search(r'known_trip_count":\{"n":"(\d+)', line)
                inner, turns = (
                    of(re.search(r"body=%([\w.-]+)", line)[1]),
                    int(trips[1] if trips else 1),
                )
                launches, waits = (
                    launches + turns * inner[0],
                    waits + turns * inner[1] + (not trips),
                )
            elif operation in ("conditional", "call"):
                inner = max(map(of, called))
                launches, waits = launches + inner[0], waits + inner[1] + (operation != "call")
            elif operation not in NO_WORK and not operation.endswith("-done"):
                launches += 1
        return launches, waits

    return of(re.search(r"(?m)^ENTRY %(\S+)", text)[1])
