#!/usr/bin/env bash
# Runs a command as the user who owns the checkout, with ROS and the trace_recon package sourced.
# Fast DDS's shared memory passes no data between root and another user.
set -e
cache=${TRACE_CACHE:-/cache} runs=${TRACE_RUNS:-/runs} owned=${TRACE_OWNED_FILE:-/run/owned}

become=()
if ((EUID == 0)) && [[ -e $owned ]]; then
  read -r uid gid < <(stat -c '%u %g' "$owned")
  become=(setpriv --reuid "$uid" --regid "$gid" --clear-groups)
  # Docker makes a new volume, and a missing folder on the host, as root.
  mkdir -p "$cache" "$runs"
  [[ $(stat -c %u "$cache") == "$uid" ]] || chown -R "$uid:$gid" "$cache"
  [[ $(stat -c %u "$runs") != 0 ]] || chown "$uid:$gid" "$runs"
fi
if [[ -w $cache ]]; then
  # USER, because some libraries fail on a user ID that has no name.
  export HOME=$cache USER=trace NUMBA_CACHE_DIR=$cache/numba PYTHONPYCACHEPREFIX=$cache/python
fi
# ROS's setup scripts run Python, which must not leave root's files in the cache.
# shellcheck disable=SC2016
exec "${become[@]}" bash -c 'source "$0" && exec "$@"' "$(dirname "$0")/../install/setup.bash" "$@"
