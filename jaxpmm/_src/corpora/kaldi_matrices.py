"""Kaldi's binary matrices: plain, and in its three compressed forms."""

import struct

import numpy as np

# For each type: the layout of its header, and the bytes for each element and each column.
TYPES = {
    b"FM ": ("<xixi", 4, 0),
    b"DM ": ("<xixi", 8, 0),
    b"CM ": ("<8xii", 1, 8),
    b"CM2 ": ("<8xii", 2, 0),
    b"CM3 ": ("<8xii", 1, 0),
}
# In the first compressed form, each column has four quantiles, which these codes stand for.
_CODES, _QUANTILES = (0, 64, 192, 255), (0, 0.25, 0.75, 1)


def decode(token: bytes, data: bytes) -> np.ndarray:
    """The float32 matrix in the `data` that follow its token. They must be of the size that their header gives."""
    layout, size, _ = TYPES[token]
    shape, body = struct.unpack_from(layout, data), data[struct.calcsize(layout) :]
    if token[:1] != b"C":
        return np.frombuffer(body, f"<f{size}").reshape(shape).astype(np.float32)
    least, extent = struct.unpack_from("<ff", data)
    if token != b"CM ":
        return (least + extent / (256**size - 1) * np.frombuffer(body, f"<u{size}").reshape(shape)).astype(np.float32)
    quantiles = least + extent / 65535 * np.frombuffer(body, "<u2", 4 * shape[1]).reshape(-1, 4)
    codes = np.frombuffer(body, np.uint8, offset=8 * shape[1]).reshape(shape[::-1])
    return np.array([np.interp(own, _CODES, x) for own, x in zip(codes, quantiles)], np.float32).reshape(shape[::-1]).T


def encode(matrix: np.ndarray, compress: bool) -> bytes:
    """A matrix with its token. Compressed, it takes one byte an element, or two if it has few rows."""
    if not compress or not matrix.size:
        return b"FM " + struct.pack("<bibi", 4, len(matrix), 4, matrix.shape[1]) + matrix.astype("<f4").tobytes()
    least, extent = float(matrix.min()), float(np.ptp(matrix)) or 1.0
    header, scaled = struct.pack("<ffii", least, extent, *matrix.shape), (matrix - least) / extent * 65535
    if len(matrix) <= 8:
        return b"CM2 " + header + scaled.round().astype("<u2").tobytes()
    # Each column's quantiles must differ.
    steps = np.arange(4)
    quantiles = np.maximum.accumulate(np.quantile(scaled, _QUANTILES, 0).T.round() - steps, 1).clip(0, 65532) + steps
    codes = np.array([np.interp(column, own, _CODES) for column, own in zip(scaled.T, quantiles)])
    return b"CM " + header + quantiles.astype("<u2").tobytes() + codes.round().astype(np.uint8).tobytes()
