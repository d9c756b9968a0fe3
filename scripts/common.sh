# What the installers share. Source it from bash.
set -euo pipefail

checkout=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
cache=${RBPC_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/rbpc}
system_python=/usr/bin/python3
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1

say() { echo "rbpc: $*" >&2; }

# has_module PYTHON MODULE...: whether the interpreter would find them, without importing them.
has_module() {
  "$1" -P -c 'import importlib.util as u, sys; sys.exit(not all(map(u.find_spec, sys.argv[1:])))' \
    "${@:2}" 2>/dev/null
}

# find_conda: prints the path of micromamba, mamba or conda. Shells often know them as functions only.
find_conda() {
  local name
  for name in "${MAMBA_EXE-}" "${CONDA_EXE-}" micromamba mamba conda; do
    [[ -n $name ]] && type -P "$name" && return
  done
  return 1
}

# apt_install PACKAGE...: installs those that are missing, through sudo unless we are root.
apt_install() {
  local package missing=() as_root=()
  if ! command -v apt-get >/dev/null; then
    say "this is not Debian; assuming that the equivalents of these are installed: $*"
    return
  fi
  for package; do
    [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] ||
      missing+=("$package")
  done
  ((${#missing[@]})) || return 0
  ((EUID == 0)) || as_root=(sudo)
  say "installing Debian packages: ${missing[*]}"
  mkdir -p "$cache"
  local apt=("${as_root[@]}" env DEBIAN_FRONTEND=noninteractive)
  # An interrupted run leaves dpkg half way, and apt refuses to work until that is finished.
  "${apt[@]}" dpkg --configure -a >"$cache/apt.log"
  # One unreachable source should not stop us; a package that is really missing does, below.
  "${apt[@]}" apt-get update -qq >>"$cache/apt.log" 2>&1 || true
  "${apt[@]}" apt-get install -y -qq --no-install-recommends "${missing[@]}" >>"$cache/apt.log"
}
