from .device import Device, Pool, get_default_memory_pool

__all__ = ["Device", "Pool", "get_default_memory_pool"]
