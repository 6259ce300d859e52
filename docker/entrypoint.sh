#!/usr/bin/env bash
# Runs a command with ROS and the trace_recon package sourced.
set -e
source /opt/trace-recon/install/setup.bash
exec "$@"
