"""Leaves out rslab on a Linux for which it has no wheel. All else is in pyproject.toml."""

import platform
import sys

from setuptools import setup
from setuptools.command.egg_info import egg_info

OLDEST_GLIBC = (2, 28)


def has_rslab_wheel() -> bool:
    library, version = platform.libc_ver()
    return sys.platform != "linux" or (library == "glibc" and tuple(map(int, version.split(".")[:2])) >= OLDEST_GLIBC)


class Metadata(egg_info):
    def run(self) -> None:
        if not has_rslab_wheel():
            kept = [line for line in self.distribution.install_requires if not line.startswith("rslab")]
            self.distribution.install_requires = self.distribution.metadata.install_requires = kept
        super().run()


setup(cmdclass={"egg_info": Metadata})
