"""The model files of another package. They are pickles, which can run code, so only known ones are read."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import metadata, util
from pathlib import Path

from sleepbatch.errors import UsageError


@dataclass(frozen=True)
class ModelPackage:
    name: str
    """Also the name of the model, and of the extra in pyproject.toml."""
    versions: Sequence[str]
    """Those that ship the known files, the newest last. The extra has the same range."""

    @property
    def _remedy(self) -> str:
        return f"Run: pip install {self.name}=={self.versions[-1]}"

    def installed(self) -> tuple[Path, str]:
        """Return the package's folder and version. It is not imported, which would take seconds."""
        spec = util.find_spec(self.name)
        try:
            version = metadata.version(self.name)
        except metadata.PackageNotFoundError:
            spec = None
        if spec is None or spec.origin is None:
            raise self.missing(self.name)
        if version not in self.versions:
            raise UsageError(
                f"{self.name} {version} is installed, but sleepbatch knows only the models of {self.name} "
                f"{', '.join(self.versions)}. {self._remedy}"
            )
        return Path(spec.origin).parent, version

    def missing(self, package: str) -> UsageError:
        return UsageError(
            f"The model {self.name} needs the package {package}, here and on every worker, and it is "
            f"missing. It is in the extra sleepbatch[{self.name}]. {self._remedy}"
        )

    def content(self, path: str, checksum: str) -> bytes:
        file = self.installed()[0] / path
        content = file.read_bytes() if file.is_file() else b""
        if hashlib.sha256(content).hexdigest() != checksum:
            raise UsageError(
                f"{file} is missing, or is not the file that {self.name.upper()} published, so it was not "
                f"loaded. Uninstall {self.name}. {self._remedy}"
            )
        return content
