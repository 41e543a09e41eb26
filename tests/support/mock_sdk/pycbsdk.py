"""Stands in for pycbsdk, playing the NEV file that MOCK_NEV names through one reused buffer."""

import enum
import os
import struct
import threading
import time
from pathlib import Path
from types import SimpleNamespace

DeviceType = enum.IntEnum("DeviceType", "LEGACY_NSP NSP NPLAY")
ChannelType = enum.IntEnum("ChannelType", "FRONTEND")


class Session:
    def __init__(self, device_type):
        self._now_ns = 0

    def on_event(self, channel_type):
        return lambda callback: threading.Thread(target=self._play, args=(callback,), daemon=True).start()

    def _play(self, callback):
        content, buffer = Path(os.environ["MOCK_NEV"]).read_bytes(), bytearray(1008)
        offset, size = struct.unpack_from("<II", content, 12)
        for count, at in enumerate(range(offset, len(content), size)):
            tick, channel, unit = struct.unpack_from("<IHB", content, at)
            time_ns = self._now_ns = round(tick * 10**9 / 30000)
            buffer[16 : 8 + size] = content[at + 8 : at + size]
            callback(SimpleNamespace(time=time_ns, chid=channel, type=unit, dlen=(8 + size) // 4), buffer)
            if count % 50 == 0:
                time.sleep(0.002)
        self._now_ns += 200_000_000

    def time(self):
        return self._now_ns

    def close(self):
        pass
