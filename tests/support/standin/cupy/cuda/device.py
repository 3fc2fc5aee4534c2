"""Devices and their memory. Tests set `Device.mem_info` and `Pool.limit`."""

import threading

_entered = threading.local()


class Device:
    mem_info = (8 * 2**30, 8 * 2**30)

    def __init__(self, device=None):
        if device is None:
            device = getattr(_entered, "ids", (0,))[-1]
        self.id = getattr(device, "id", device)

    def __enter__(self):
        _entered.ids = (*getattr(_entered, "ids", (0,)), self.id)
        return self

    def __exit__(self, *error):
        _entered.ids = _entered.ids[:-1]

    def __eq__(self, other):
        return isinstance(other, Device) and self.id == other.id

    def __repr__(self):
        return f"<CUDA Device {self.id}>"


class Pool:
    limit = 0

    def get_limit(self):
        return self.limit

    def free_bytes(self):
        return 0

    def used_bytes(self):
        return 0


def get_default_memory_pool():
    return Pool()
