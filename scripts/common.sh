# Sourced by the other scripts: where things are, and how to install what is missing.
# shellcheck shell=bash

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
build=${TREEFALL_BUILD_DIR:-$root/build}
venv=$root/build/venv

say() { printf '==> %s\n' "$*" >&2; }
die() { printf 'error: %s\n' "$*" >&2; exit 1; }

# Installs those of the named Debian packages that are missing.
install_packages() {
  command -v dpkg-query >/dev/null ||
    die "these scripts install with apt, on Debian 12; elsewhere install the likes of: $*"
  local package missing=() sudo=()
  for package; do
    [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] ||
      missing+=("$package")
  done
  ((${#missing[@]})) || return 0
  if ((EUID != 0)); then
    command -v sudo >/dev/null || die "sudo is missing; as root, run: apt-get install ${missing[*]}"
    sudo=(sudo)
  fi
  say "Installing ${missing[*]}"
  "${sudo[@]}" apt-get update -qq
  "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive \
    apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}

# pip_install FOLDER REQUIREMENTS: makes FOLDER a virtual environment that has them.
pip_install() {
  local folder=$1 requirements=$2
  cmp -s "$requirements" "$folder/installed.txt" && return 0
  install_packages python3 python3-venv ca-certificates
  say "Installing ${requirements#"$root"/} into ${folder#"$root"/}"
  /usr/bin/python3 -m venv "$folder"
  "$folder/bin/pip" install --quiet --disable-pip-version-check -r "$requirements"
  cp "$requirements" "$folder/installed.txt"
}

install_python_tools() { pip_install "$venv" "$root/scripts/requirements.txt"; }
