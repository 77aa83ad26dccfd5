"""Where the built kernel lies. The build imports this file, so it needs nothing but Python."""

import hashlib
from pathlib import Path

FOLDER = Path(__file__).parent


def library_path() -> Path:
    """The name holds a digest of the source, so a library built from other source is never used."""
    sources = sorted([*FOLDER.glob("*.cc"), *FOLDER.glob("*.h")])
    digest = hashlib.sha256("".join(path.read_text("utf-8") for path in sources).encode())
    return FOLDER / f"kernel-{digest.hexdigest()[:12]}.so"
