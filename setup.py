import re
from pathlib import Path

from setuptools import find_namespace_packages, setup

HERE = Path(__file__).parent
EXTRAS = {
    "onnx": ["onnx>=1.18", "onnxruntime>=1.22"],
    "tflite": ["ai-edge-litert>=2.4.1"],
    "minari": ["minari[hdf5]>=0.5.3", "pillow>=11"],
    # Colab has pygame, whose files pygame-ce would overwrite. A marker can tell Colab only by the + in its kernel's
    # release, such as 6.6.105+. Debian's kernels have one too.
    "video": ["imageio-ffmpeg>=0.6", "pygame-ce>=2.5.2; '+' not in platform_release or 'deb' in platform_release"],
    "tensorboard": ["tensorboard>=2.20"],
    "ray": ["ray>=2.61"],
    "studies": ["umap-learn"],
}
EXTRAS["test"] = [
    *(requirement for name, extra in EXTRAS.items() if name != "studies" for requirement in extra),
    "pytest>=8", "pytest-xdist>=3.6", "hypothesis>=6.130", "pandas>=2.2.3", "openpyxl>=3.1", "scipy>=1.14",
    "nbformat>=5.10", "ipython>=7.34", "pygame-ce>=2.5.2",
]  # fmt: skip
EXTRAS["lint"] = ["ruff", "mypy", "import-linter"]

setup(
    name="coil-tf",
    version=re.findall(r'"(.+)"', (HERE / "coil_tf" / "version.py").read_text())[0],
    description="Curriculum Offline Imitation Learning: from a log of mixed quality to a policy ready to serve",
    long_description=(HERE / "README.md").read_text(encoding="utf-8"),
    long_description_content_type="text/markdown",
    license="MIT",
    python_requires=">=3.11",
    packages=[
        *find_namespace_packages(include=["coil_tf", "coil_tf.*"]),
        "coil_tf_cli",
        *(f"coil_tf_cli.{name}" for name in find_namespace_packages("cli")),
    ],
    package_dir={"coil_tf_cli": "cli"},
    package_data={"": ["*"]},  # every file in every folder, so that a new one needs no line here
    entry_points={"console_scripts": ["coil-tf = coil_tf_cli.main:main"]},
    install_requires=[
        "tensorflow>=2.20",
        "keras>=3.13",  # as on Colab; earlier ones have more ways round safe mode
        "tensorflow-probability>=0.25",
        "tf-keras>=2.20",  # TFP imports it without requiring it
        "setuptools>=70",  # and distutils, which Python 3.12 dropped
        "gymnasium[mujoco]>=1.1",
        "mujoco>=3.3,<5",  # Gymnasium's HalfCheetah uses a setting that MuJoCo 4 deprecates
        "numpy>=2.1",
        "click>=8.2",
        "rich>=13.9",
        "h5py>=3.12",
        "pyarrow>=18",
        "pyarrow>=24; sys_platform == 'win32'",  # older ones find no time zones there
        "python-calamine>=0.4",
        "matplotlib>=3.10",
        "google-crc32c>=1.7",
        "filelock>=3.16",
        "platformdirs>=4.3",
        "psutil>=5.9.5",
        "threadpoolctl>=3.5",
    ],
    extras_require=EXTRAS,
)
