"""A digest of jaxquant's code. A stored program or state serves only the code that wrote it."""

import hashlib
from pathlib import Path

_FILES = sorted(Path(__file__).parents[2].rglob("*.py"))
# Taken on import, since the files may be edited or upgraded while the process lives.
SOURCE = hashlib.sha256(b"".join(map(Path.read_bytes, _FILES))).hexdigest() if _FILES else None
