"""What pyproject.toml cannot say: the files that make this an ament package."""

from glob import glob

from setuptools import setup

setup(
    python_requires=">=3.10",
    data_files=[
        ("share/ament_index/resource_index/packages", ["resource/trace_recon"]),
        ("share/trace_recon", ["package.xml"]),
        ("share/trace_recon/launch", glob("launch/*.launch.py")),
        ("share/trace_recon/config", glob("config/*.*")),
        ("lib/trace_recon", glob("scripts/ros/*")),
    ],
)
