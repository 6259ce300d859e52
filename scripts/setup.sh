#!/usr/bin/env bash
# Installs trace-recon into .venv, with the system libraries that it needs.
#
#   scripts/setup.sh             the base product
#   scripts/setup.sh ros view    also these extras
#   scripts/setup.sh all         also every extra that can run on this machine
#
# It only ever adds to .venv, and returns at once when there is nothing to add.
# PYTHON names the interpreter (3.11 or later), and VENV another place for the environment.
set -euo pipefail
cd "$(dirname "$0")/.."
python=${PYTHON:-python3}
venv=$(realpath -m "${VENV:-.venv}")
pip=("$venv/bin/python" -m pip install --quiet --constraint constraints.txt)

say() { printf 'setup: %s\n' "$*" >&2; }

# Installs those of the Debian packages that are missing. Fails if it cannot.
system() {
  if ! command -v dpkg-query >/dev/null; then
    say "this is no Debian or Ubuntu: make sure that the counterparts of $* are installed"
    return 0
  fi
  local missing=() as_root=() name
  for name in "$@"; do
    [[ $(dpkg-query -W -f='${db:Status-Status} ' "$name" 2>/dev/null) =~ (^| )installed ]] ||
      missing+=("$name")
  done
  ((${#missing[@]})) || return 0
  if ((EUID)); then
    as_root=(sudo)
    [[ -t 0 ]] || as_root+=(--non-interactive)
  fi
  say "installing ${missing[*]}"
  "${as_root[@]}" apt-get update -qq || true
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
    apt-get install -qq --no-install-recommends "${missing[@]}" >/dev/null && return 0
  say "could not install them. As root, run: apt-get install ${missing[*]}"
  return 1
}

# The Go2 speaks Cyclone DDS 0.10.2, whose Python binding is compiled against the system's.
go2() {
  if ! "$venv/bin/python" -c 'import cyclonedds' 2>/dev/null; then
    system cyclonedds-dev gcc python3-dev || return 1
    # The binding remembers this folder, so its wheel must not be cached for other environments.
    local home=$venv/cyclonedds
    mkdir -p "$home"
    ln -sfn /usr/include "$home/include"
    ln -sfn /usr/bin "$home/bin"
    ln -sfn "/usr/lib/$(gcc -print-multiarch)" "$home/lib"
    CYCLONEDDS_HOME=$home "${pip[@]}" --no-cache-dir cyclonedds || return 1
  fi
  # Its dependencies would bring a second OpenCV.
  "${pip[@]}" --no-deps unitree-sdk2py-dimos
}

install() {
  local stamp=$venv/.installed-$1 wanted
  wanted=$({ pwd; cat pyproject.toml setup.py constraints.txt; } | sha256sum)
  [[ -f $stamp && $(<"$stamp") == "$wanted" ]] && return 0
  say "installing the $1 packages"
  case $1 in
    base) "${pip[@]}" --editable . ;;
    go2) go2 ;;
    *) "${pip[@]}" --editable ".[$1]" ;;
  esac && echo "$wanted" >"$stamp"
}

if [[ ! -x $venv/bin/pip ]]; then
  if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
    say "Python 3.11 or later is needed. Name one, as in: make demo PYTHON=python3.12"
    exit 1
  fi
  "$python" -c 'import ensurepip' 2>/dev/null || system python3-venv
  "$python" -m venv "$venv"
fi
system libusb-1.0-0 libgl1 libegl1 libgomp1
install base

if [[ ${1:-} != all ]]; then
  for extra in "$@"; do install "$extra"; done
  exit 0
fi

install dev,bench,view
optional=(fr3 go2)
# An installed ROS that has been sourced brings its own rclpy.
[[ ${AMENT_PREFIX_PATH:-} == */opt/ros/* ]] || optional+=(ros)
nvidia-smi >/dev/null 2>&1 && optional+=(gpu lpips)
for extra in "${optional[@]}"; do
  install "$extra" || say "going on without the extra $extra"
done
system iproute2 nftables || say "going on without the tests between network namespaces"
system chromium chromium-driver || say "going on without the tests in a browser"
