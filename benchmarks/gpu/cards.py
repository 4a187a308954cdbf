"""GPUs as XLA's compiler needs them described. The figures are NVIDIA's published ones."""

from typing import NamedTuple

import jax


class Card(NamedTuple):
    capability: int
    multiprocessors: int
    float_units: int  # of each multiprocessor
    shared_kilobytes: int  # likewise
    cache_megabytes: int
    gigabytes_a_second: int
    gigahertz: float

    def device(self) -> jax.Device:
        """One to compile for, which can run nothing."""
        from jax.experimental import topologies

        jax.devices()  # This loads the plugin.
        topology = topologies.get_topology_desc(
            "", "cuda", target_config=self._description(), topology="1x1x1"
        )
        return topology.devices[0]

    def _description(self) -> str:
        fields = {
            "cuda_compute_capability": f"{{ major: {self.capability} minor: 0 }}",
            "core_count": self.multiprocessors,
            "fpus_per_core": self.float_units,
            "shared_memory_per_core": 1024 * self.shared_kilobytes,
            "shared_memory_per_block_optin": 1024 * (self.shared_kilobytes - 1),
            "shared_memory_per_block": 1024 * 48,
            "l2_cache_size": 2**20 * self.cache_megabytes,
            "memory_bandwidth": 10**9 * self.gigabytes_a_second,
            "device_memory_size": 80 * 2**30,
            "clock_rate_ghz": self.gigahertz,
            "threads_per_warp": 32,
            "threads_per_block_limit": 1024,
            "threads_per_core_limit": 2048,
            "registers_per_block_limit": 2**16,
            "registers_per_core_limit": 2**16,
            "block_dim_limit_x": 2**31 - 1,
            "block_dim_limit_y": 2**16 - 1,
            "block_dim_limit_z": 2**16 - 1,
        }
        device = " ".join(f"{name}: {value}" for name, value in fields.items())
        libraries = 'platform_name: "CUDA" dnn_version_info { major: 9 minor: 8 }'
        return f"gpu_device_info {{ {device} }} {libraries}"


CARDS = {
    "A100": Card(8, 108, 64, 164, 40, 2039, 1.41),
    "H100": Card(9, 132, 128, 228, 50, 3350, 1.98),
}
