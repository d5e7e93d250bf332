"""Read a kernel's parameters from its binary, as the driver does."""

import ctypes
import struct

_SIZED_RECORD, _PARAMETER = 4, 0x17


def read(address):
    """The sections of the ELF image there, by name."""
    header = ctypes.string_at(address, 64)
    assert header.startswith(b"\x7fELF"), "not linked"
    (table,), (size, count, names_at) = (
        struct.unpack_from("Q", header, 40),
        struct.unpack_from("3H", header, 58),
    )
    rows = [
        struct.unpack("IIQQQQ", ctypes.string_at(address + table + size * number, 40))
        for number in range(count)
    ]
    names = address + rows[names_at][4]
    found = {ctypes.string_at(names + row[0]): row[4:] for row in rows}
    return {
        name: ctypes.string_at(address + start, length)
        for name, (start, length) in found.items()
        if name.startswith(b".nv.info.")
    }


def parameters(sections, name):
    """The offset and the size of each."""
    records, found = sections[b".nv.info." + name], {}
    while records:
        form, attribute, length = struct.unpack_from("BBH", records)
        if attribute == _PARAMETER:
            _, ordinal, offset, flags = struct.unpack_from("IHHI", records, 4)
            found[ordinal] = offset, flags >> 18
        records = records[4 + length * (form == _SIZED_RECORD) :]
    return [found[ordinal] for ordinal in range(len(found))]
