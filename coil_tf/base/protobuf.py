"""The length-delimited fields of protobuf's wire format: enough to wrap bytes in a message whose class is costly."""


def field_header(number: int, size: int) -> bytes:
    header = bytearray([number << 3 | 2])
    while size >= 0x80:
        header.append(size & 0x7F | 0x80)
        size >>= 7
    return bytes(header) + bytes([size])


def field(number: int, content: bytes) -> bytes:
    return field_header(number, len(content)) + content
