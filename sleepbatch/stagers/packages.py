"""The model files of another package. They are pickles, which can run code, so only known ones are read."""

import hashlib

from sleepbatch.analyses.packages import PinnedPackage
from sleepbatch.errors import UsageError


class ModelPackage(PinnedPackage):
    noun = "model"

    def content(self, path: str, checksum: str) -> bytes:
        file = self.installed()[0] / path
        content = file.read_bytes() if file.is_file() else b""
        if hashlib.sha256(content).hexdigest() != checksum:
            raise UsageError(
                f"{file} is missing, or is not the file that {self.name.upper()} published, so it was not "
                f"loaded. Uninstall {self.name}. {self._remedy}"
            )
        return content
