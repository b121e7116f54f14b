"""A health check for images without curl: `python -m wavetag.metrics.probe`.

It asks the address in WAVETAG_METRICS, or the default one, and exits 0 if the service is ready and
its loop is running.
"""

import os
import sys

from wavetag.net.http import fetch
from wavetag.wire.endpoints import DEFAULT_METRICS, split_address

if __name__ == "__main__":
    host, port = split_address(os.environ.get("WAVETAG_METRICS") or DEFAULT_METRICS)
    host = {"0.0.0.0": "127.0.0.1", "*": "127.0.0.1", "::": "::1"}.get(host, host)
    url = f"http://{f'[{host}]' if ':' in host else host}:{port}/readyz"
    sys.exit(0 if fetch(url, 4.0) else f"{url} does not answer with success")
