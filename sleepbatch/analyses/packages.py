"""Another package, of which sleepbatch runs only the versions that it knows."""

from collections.abc import Sequence
from dataclasses import dataclass
from importlib import metadata, util
from pathlib import Path
from typing import ClassVar

from sleepbatch.errors import UsageError


@dataclass(frozen=True)
class PinnedPackage:
    noun: ClassVar[str] = "detector"

    name: str
    """Also the name that a job gives it, and that of the extra in pyproject.toml."""
    versions: Sequence[str]
    """The newest last. The extra has the same range."""
    extras: str = ""
    """Its own, in brackets."""

    @property
    def _remedy(self) -> str:
        requirement = f"{self.name}{self.extras}=={self.versions[-1]}"
        return f"Run: pip install {repr(requirement) if self.extras else requirement}"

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
                f"{self.name} {version} is installed, but sleepbatch knows only the {self.noun}s of "
                f"{self.name} {', '.join(self.versions)}. {self._remedy}"
            )
        return Path(spec.origin).parent, version

    def missing(self, package: str) -> UsageError:
        return UsageError(
            f"The {self.noun} {self.name} needs the package {package}, here and on every worker, and it is "
            f"missing. It is in the extra sleepbatch[{self.name}]. {self._remedy}"
        )
