# shellcheck shell=bash
# Sourced by the scripts: finds the checkout and installs what a script lacks.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd -P)
target=$(realpath -m "${CARGO_TARGET_DIR:-$root/target}")
cache=${XDG_CACHE_HOME:-$HOME/.cache}/dafs-dev
export root target cache
export PATH=$PATH:$HOME/.cargo/bin:$cache/tools/bin:/usr/sbin:/sbin

die() {
    echo "${0##*/}: $*" >&2
    exit 1
}

# need_packages PACKAGE...: installs the Debian packages that are missing. With no right to, it
# prints the line that will, and ends the script.
need_packages() {
    local package missing=() as_root=()
    if ! command -v dpkg-query >/dev/null; then
        echo "${0##*/}: no dpkg here; assuming that you have the equivalents of: $*" >&2
        return
    fi
    for package; do
        [[ $(dpkg-query -W -f '${db:Status-Status}\n' "$package" 2>/dev/null) =~ (^|$'\n')installed ]] ||
            missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    if ((EUID != 0)); then
        sudo -n true 2>/dev/null || die "packages are missing; install them with:
  sudo apt-get update && sudo apt-get install -y --no-install-recommends ${missing[*]}"
        as_root=(sudo -n)
    fi
    echo "installing ${missing[*]}" >&2
    # One unreachable source need not matter: the installation says so if it does.
    "${as_root[@]}" apt-get -qq update >&2 || true
    local log
    log=$("${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=600 \
        install -y --no-install-recommends "${missing[@]}" 2>&1) ||
        die "cannot install ${missing[*]}:"$'\n'"$log"
}

# need_tool COMMAND CRATE VERSION: builds a Rust tool into the cache, unless it is on the path.
need_tool() {
    command -v "$1" >/dev/null ||
        env -u CARGO_TARGET_DIR cargo install --quiet --locked --debug --root "$cache/tools" \
            --version "$3" "$2"
}

# need_rust: the toolchain, and the linker that it calls.
need_rust() {
    command -v cargo >/dev/null || die "no cargo on the path; install Rust from https://rustup.rs"
    command -v cc >/dev/null || need_packages gcc libc6-dev
}
