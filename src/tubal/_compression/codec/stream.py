"""Numbers as three byte strings that Zstandard can code near their entropy.

Zstandard's Huffman coder spends at least a bit on each byte. So a number's predictable high part
is written in unary, which puts several numbers in a byte, and its noisy low bits are kept apart.
"""

import struct

import numpy as np

from tubal._arrays import Host

_LENGTHS = struct.Struct("<II")
# A frame has its own code table, of about 100 bytes, which a shorter one would not repay.
_FRAME_BITS = 8 * 1024
_MAX_SHIFT = 56


class StreamWriter:
    def __init__(self) -> None:
        self._fields = bytearray()
        self._unary: list[Host] = []
        self._bits: list[Host] = []

    def count(self, value: int) -> None:
        """A non-negative int, as LEB128."""
        while value >= 128:
            self._fields.append(value & 127 | 128)
            value >>= 7
        self._fields.append(value)

    def raw(self, array: Host) -> None:
        """An array whose dtype and size the reader will know."""
        self._fields += array.astype(array.dtype.newbyteorder("<")).tobytes()

    def bits(self, flags: Host) -> None:
        """Booleans that cannot be compressed."""
        self._bits.append(flags.astype(bool, copy=False))

    def naturals(self, values: Host) -> None:
        """Non-negative ints of about one size, in a Rice code."""
        if not values.size:
            return
        shift = max(int(values.mean()).bit_length() - 1, 0)
        self.count(shift)
        ends = np.cumsum((values >> shift) + 1, dtype=np.int64)
        unary = np.zeros(ends[-1], bool)
        unary[ends - 1] = True
        self._unary.append(unary)
        for plane in range(shift):
            self.bits(values & (1 << plane))

    def segments(self) -> list[bytes]:
        """The stream, cut where its statistics change."""
        unary, bits = (
            np.packbits(np.concatenate([np.zeros(0, bool), *parts])).tobytes()
            for parts in (self._unary, self._bits)
        )
        segments = [_LENGTHS.pack(len(self._fields), len(unary)) + self._fields]
        start = 0
        for end in np.cumsum([len(part) for part in self._unary], dtype=np.int64).tolist():
            if end - 8 * start >= _FRAME_BITS:
                segments.append(unary[start : end // 8])
                start = end // 8
        return [*segments, unary[start:], bits]


class StreamReader:
    """Mirrors `StreamWriter`. A stream that ends early raises ValueError."""

    def __init__(self, data: Host) -> None:
        fields, unary = _LENGTHS.unpack(data[: _LENGTHS.size].tobytes())
        parts = np.split(data[_LENGTHS.size :], [fields, fields + unary])
        highs = np.diff(np.flatnonzero(np.unpackbits(parts[1]).view(bool)), prepend=-1)
        highs -= 1
        self._fields, self._highs = _Queue(parts[0]), _Queue(highs)
        self._bits = _Queue(np.unpackbits(parts[2]).view(bool))

    def count(self, most: int) -> int:
        value = 0
        for shift in range(0, 63, 7):
            byte = int(self._fields.take(1)[0])
            value |= (byte & 127) << shift
            if byte < 128:
                break
        if value > most:
            raise ValueError(f"a tile has the count {value} where at most {most} fits")
        return value

    def raw(self, size: int, dtype: np.dtype[np.generic]) -> Host:
        data = self._fields.take(size * dtype.itemsize).tobytes()
        return np.frombuffer(data, dtype.newbyteorder("<")).astype(dtype)

    def bits(self, size: int) -> Host:
        return self._bits.take(size)

    def naturals(self, size: int) -> Host:
        shift = self.count(_MAX_SHIFT) if size else 0
        values = self._highs.take(size) << shift
        for plane in range(shift):
            values |= self.bits(size).astype(np.int64) << plane
        return values


class _Queue:
    def __init__(self, items: Host) -> None:
        self._items = items

    def take(self, size: int) -> Host:
        if not 0 <= size <= len(self._items):
            raise ValueError("a tile ends early")
        taken, self._items = self._items[:size], self._items[size:]
        return taken
