"""The dependencies, as no marker can tell the C library that rslab's wheels need. All else is in pyproject.toml."""

import platform
import sys

from setuptools import setup

OLDEST_GLIBC = (2, 28)
REQUIRED = [
    "numpy>=2.0",
    "scipy>=1.13",
    "numba>=0.60",
    "llvmlite>=0.43",
    "opt_einsum>=3.4",
    "tensorly>=0.9",
    "h5py>=3.11",
    "tqdm>=4.66",
    "threadpoolctl>=3.5",
    "psutil>=5.9.4",
    "lazy_loader>=0.4",
]
RSLAB = (
    "rslab>=1.14,<2; sys_platform == 'darwin' or (sys_platform == 'win32' and platform_machine == 'AMD64') or "
    "(sys_platform == 'linux' and (platform_machine == 'x86_64' or platform_machine == 'aarch64'))"
)


def has_rslab_wheel() -> bool:
    library, version = platform.libc_ver()
    return sys.platform != "linux" or (library == "glibc" and tuple(map(int, version.split(".")[:2])) >= OLDEST_GLIBC)


setup(install_requires=[*REQUIRED, RSLAB] if has_rslab_wheel() else REQUIRED)
