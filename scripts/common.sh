# shellcheck shell=bash
# Sourced by the other scripts. Leaves them at the top of the repository.

set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

export CACHE="${XDG_CACHE_HOME:-$HOME/.cache}/rdfs"

say() {
    echo "$*" >&2
}

fail() {
    say "error: $1"
    [[ $# -lt 2 ]] || say "  $2"
    exit 1
}

have() {
    PATH="$PATH:/usr/sbin:/sbin" command -v "$1" >/dev/null
}

# Waits for its turn at a part of the cache, which several checkouts may share, and keeps it until
# the script ends.
lock_cache() {
    mkdir -p "$CACHE"
    exec 9>"$CACHE/$1.lock"
    flock --nonblock 9 || { say "Waiting for another build of $1" && flock 9; }
}

# Installs the program of each CRATE@VERSION into the cache, unless that version is there.
install_crates() {
    local crate name
    lock_cache tools
    for crate in "$@"; do
        name=${crate%@*}
        if [[ ! -x $CACHE/tools/bin/$name ]] ||
            ! grep -qsF "\"$name ${crate#*@} " "$CACHE/tools/.crates.toml"; then
            PATH="$PATH:$CACHE/tools/bin" cargo install --force --locked --root "$CACHE/tools" "$crate"
        fi
    done
}
