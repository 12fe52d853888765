"""The simple properties of a photo's XMP packet, such as those that drones and panorama stitchers write.

The packet is searched, not parsed as XML: cameras write packets that are not well formed, and a parser would expand
the entities of a hostile one. So a property is found by its usual prefix, not by its namespace.
"""

from __future__ import annotations

import html
import math
import re
from dataclasses import dataclass

from PIL import Image


@dataclass(frozen=True)
class Xmp:
    packet: str = ""

    @classmethod
    def of(cls, image: Image.Image) -> Xmp:
        packet = image.info.get("xmp")
        if isinstance(packet, bytes):
            return cls(packet.decode(errors="replace"))
        return cls(packet if isinstance(packet, str) else "")

    def text(self, name: str) -> str | None:
        """Of a property such as `drone-dji:DewarpData`, written as an attribute or as an element."""
        name = re.escape(name)
        found = re.search(rf"""\s{name}\s*=\s*(?:"([^"<]*)"|'([^'<]*)')|<{name}(?:\s[^<>]*)?>([^<]*)<""", self.packet)
        return html.unescape(found[found.lastindex or 0]).strip() if found else None

    def number(self, name: str) -> float:
        """NaN for what is missing or malformed."""
        try:
            return float(self.text(name) or "nan")
        except ValueError:
            return math.nan
