"""What pyproject.toml cannot say: the files that make this an ament package."""

from glob import glob

from setuptools import setup

setup(
    python_requires=">=3.10",
    data_files=[
        ("share/ament_index/resource_index/packages", ["resource/trace_recon"]),
        ("share/trace_recon", ["package.xml"]),
        ("share/trace_recon/launch", glob("launch/*.py")),
        ("share/trace_recon/config", glob("config/*.*")),
        ("share/trace_recon/config/cameras", glob("config/cameras/*.yaml")),
        ("lib/trace_recon", glob("scripts/ros/*")),
    ],
)
