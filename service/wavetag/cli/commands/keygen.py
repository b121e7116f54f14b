"""`wavetag keygen`."""

from pathlib import Path
from typing import Annotated

from typer import Argument


def keygen(name: Annotated[Path, Argument(help="The files' path, without an ending.")]) -> None:
    """Make a pair of keys for encryption.

    Hand out NAME.key, and keep NAME.key_secret.
    """
    from wavetag.net.keys import make_keys

    public, secret = make_keys(name)
    print(f"public key: {public}\nsecret key: {secret}")
