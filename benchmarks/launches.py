"""Compile for an H100 without having one, and count what the program would do."""

import functools
import math
import re
import sys
import time
from collections import Counter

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
    return jax.sharding.make_single_device_sharding(topology.devices[0])


def can_compile():
    try:
        h100()
    except (NotImplementedError, RuntimeError) as error:
        print(f"(not compiled; this needs the gpu-compile extra: {error})", file=sys.stderr)
        return False
    return True


def compile_for_h100(function, *args):
    """`args` may be shapes. Returns the program, and the seconds that it took to make."""
    types = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=h100()), args)
    began = time.perf_counter()
    program = jax.jit(function).lower(*types).compile()
    return program, time.perf_counter() - began


def count(text):
    """An optimised HLO module's launches, synchronisations with the host, and bytes written.

    A loop of known length counts its body that often. Any other loop counts one turn, and
    a conditional its longest branch; each of those synchronises. An update in place counts
    the bytes of the update, and not those of the array.
    """
    bodies = dict(re.findall(r"(?ms)^(?:ENTRY )?%(\S+) \([^\n]*\{\n(.*?)^\}", text))

    def written(name, line, result, operation, called):
        if operation == "fusion":
            name = called[0]
            line = re.search(r"(?m)^ *ROOT .*", bodies[name])[0]
            while through := re.search(r" bitcast\(%([\w.-]+)", line):
                line = defined(name, through[1])
        if update := re.search(r" (scatter|dynamic-update-slice)\((.*?)\)", line):
            operands = re.findall(r"%([\w.-]+)", update[2])
            source = defined(name, operands[2 if update[1] == "scatter" else 1])
            result = re.search(r" = (.*?[\])}]) [\w-]+\(", source)[1]
        return _bytes(result)

    def defined(name, value):
        return re.search(rf"(?m)^ *%{re.escape(value)} = .*", bodies[name])[0]

    def of(name):
        total = Counter()
        for line in bodies[name].splitlines():
            result, operation = re.search(r" = (.*?[\])}]) ([\w-]+)\(", line).groups()
            called = [word for word in re.findall(r"%([\w.-]+)", line) if word in bodies]
            if operation == "while":
                trips = re.search(r'known_trip_count":\{"n":"(\d+)', line)
                body = of(re.search(r"body=%([\w.-]+)", line)[1])
                total.update({key: body[key] * int(trips[1] if trips else 1) for key in body})
                total.update(waits=int(not trips))
            elif operation in ("conditional", "call"):
                total.update(max(map(of, called), key=lambda counts: counts["launches"]))
                total.update(waits=int(operation != "call"))
            elif operation not in NO_WORK and not operation.endswith("-done"):
                total.update(launches=1, written=written(name, line, result, operation, called))
        return total

    total = of(re.search(r"(?m)^ENTRY %(\S+)", text)[1])
    return total["launches"], total["waits"], total["written"]


def _bytes(types):
    arrays = re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", types)
    return sum(
        int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", shape)))
        for bits, shape in arrays
    )
