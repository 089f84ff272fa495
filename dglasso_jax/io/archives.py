"""Opening zip files, which CauseMe archives, workbooks and saved results all are."""

import lzma
import zipfile
import zlib
from pathlib import Path

from dglasso_jax.io.errors import TableError

MAX_UNPACKED = 2**31
MAX_MEMBERS = 1_000_000

# What zipfile raises for damaged, encrypted or exotic contents.
DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
    EOFError,
    RuntimeError,
    OSError,
    ValueError,
)


def open_archive(path: Path) -> zipfile.ZipFile:
    """The archive, if its directory is sound and it is within the limits. Nothing is unpacked."""
    path.stat()  # a missing file is not a damaged one
    try:
        archive = zipfile.ZipFile(path)
    except DAMAGE as error:
        raise TableError(f"damaged, or not a zip archive ({error})") from error
    members = archive.infolist()
    size = sum(member.file_size for member in members)
    if size > MAX_UNPACKED or len(members) > MAX_MEMBERS:
        archive.close()
        raise TableError(
            f"unpacks to {size:,} bytes in {len(members):,} files; "
            f"the limit is {MAX_UNPACKED:,} bytes in {MAX_MEMBERS:,} files"
        )
    return archive
