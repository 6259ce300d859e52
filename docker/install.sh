#!/usr/bin/env bash
# Installs trace-recon into an image, with the robots' drivers and the extras that are named.
set -e
extras=(go2 "$@")
# franky has no wheels for aarch64.
[[ $(uname -m) != x86_64 ]] || extras+=(fr3)
PIP_NO_CACHE_DIR=1 scripts/setup.sh "${extras[@]}"
# shellcheck source=/dev/null
source "/opt/ros/$ROS_DISTRO/setup.bash"
python -m colcon build --base-paths .
rm -rf /var/lib/apt/lists/*
