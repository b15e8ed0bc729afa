"""Devices that are not there, for which the compilers still compile."""

import os
import socket

# NVIDIA's A100 SXM with 40 GB. The figures are from XLA's own description of that card,
# xla/backends/gpu/target_config/specs/a100_sxm_40.txtpb.
A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 42_298_834_944,
    "memory_bandwidth": 1_555_200_000_000,
    "l2_cache_size": 40 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 8 }",
}


def prepare():
    """Call this before JAX is imported."""
    if {name for _, name in socket.if_nameindex()} - {"lo", "sit0", "tunl0", "ip6tnl0"}:
        raise SystemExit(
            "The network is reachable, and the TPU's library would ask a cloud service where it "
            "is. Use `make accelerators`, which cuts the network off with `unshare`."
        )
    os.environ |= {
        "JAX_PLATFORMS": "cpu",
        "TPU_SKIP_MDS_QUERY": "1",
        "TPU_ACCELERATOR_TYPE": "v5litepod-1",
        "TPU_WORKER_HOSTNAMES": "localhost",
        "TPU_LOG_DIR": "disabled",
        "TF_CPP_MIN_LOG_LEVEL": "3",
    }


def device(name):
    """A device that can be compiled for, and nothing more."""
    from jax.experimental.topologies import get_topology_desc

    if name == "tpu":
        found = get_topology_desc("v5e:1x1", "tpu", chips_per_host_bounds=(1, 1, 1))
    else:
        card = " ".join(f"{field}: {value}" for field, value in A100.items())
        text = f'gpu_device_info {{ {card} }} platform_name: "CUDA" device_description_str: "A100"'
        found = get_topology_desc(platform="cuda", target_config=text, topology="1x1x1")
    return found.devices[0]
