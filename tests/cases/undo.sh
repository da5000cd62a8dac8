# Functions for the tests of snapshots, clones, the trash and mirrors.
# shellcheck shell=bash

# Usage: same TREE TREE
same() {
    local differences
    differences=$(rsync -naHXc --numeric-ids --delete --itemize-changes --omit-link-times "${@:3}" "$1/" "$2/")
    [[ -z $differences ]] || { echo "$1 and $2 differ: $differences" >&2 && return 1; }
}

# Usage: refuses WORDS COMMAND...
refuses() {
    local said
    if said=$("${@:2}" 2>&1); then
        echo "${*:2} succeeded: $said" >&2 && return 1
    fi
    [[ $said == *"$1"* ]] || { echo "${*:2} did not say '$1': $said" >&2 && return 1; }
}

# Usage: holds PYTHON_EXPRESSION RDFS_ARGUMENTS...
# The expression is about `it`, the command's report.
holds() {
    { rdfs "${@:2}" --json || true; } |
        python3 -c 'import json, sys; it = json.load(sys.stdin); assert eval(f"({sys.argv[1]})"), it' "$1"
}

as_user() {
    setpriv --reuid 1000 --regid 1000 --clear-groups "$@"
}

# Once all background work is done.
block_bytes() {
    rdfs wait --timeout 120 >/dev/null
    rdfs status --json | python3 -c 'import json, sys; print(sum(n["block_bytes"] for n in json.load(sys.stdin)["nodes"]))'
}

# Usage: plant DIRECTORY
# Makes a tree with one of everything.
plant() (
    mkdir -p "$1"/{deep/er,empty,private}
    cd "$1" || exit
    head -c 5000000 /dev/urandom >big
    echo small >deep/small
    echo linked >deep/er/linked
    ln deep/er/linked link
    echo secret >private/secret
    echo odd >$'odd \xff\nname'
    truncate -s 1G sparse
    echo middle | dd of=sparse bs=1M seek=500 conv=notrunc status=none
    truncate -s 20M sparse
    echo early | dd of=sparse bs=1M seek=7 conv=notrunc status=none
    ln -s deep/small symlink
    mkfifo fifo
    mknod device c 1 3
    setfattr -n user.colour -v blue big deep
    chown -h 1000:1001 deep/small deep symlink
    chmod 2750 deep
    chmod 4755 deep/small
    chmod 700 private
    touch -d '2001-02-03 04:05:06.789' deep/small deep/er
)
