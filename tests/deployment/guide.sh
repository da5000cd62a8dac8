#!/usr/bin/env bash
# Usage: scripts/with-hosts DIRECTORY tests/deployment/guide.sh BINARY
# Follows docs/deployment.md word for word, as an ordinary user on three fresh hosts.
# shellcheck source=scripts/common.sh
source "$(dirname "$0")/../../scripts/common.sh"

NODES=(n1 n2 n3)
binary=$1

as_root() {
    scripts/host run "$1" timeout --verbose 180 bash -euxo pipefail -c "$2" </dev/null
}

as_user() {
    scripts/host run "$1" timeout --verbose 180 setpriv --reuid reader --regid reader --init-groups --reset-env \
        env RDFS_BINARY=/home/reader/built bash -euxo pipefail -c "cd; [[ ! -d checkout ]] || cd checkout; $2" </dev/null
}

# The commands of the guide's first section, with a NUL after each block.
blocks() {
    local line inside=false
    sed -n '/^## Three machines/,/^## /p' docs/deployment.md | while IFS= read -r line; do
        case $line in
        '```sh') inside=true ;;
        '```') inside=false && printf '\0' ;;
        *) ! $inside || echo "$line" ;;
        esac
    done
}

# What the guide says that its reader has: names, sudo, ssh and a checkout.
ssh-keygen -q -t ed25519 -N '' -f "$HOSTS/key"
for node in "${NODES[@]}"; do
    scripts/host create "$node" "192.0.2.${node#n}"
    scripts/host start "$node"
    as_root "$node" "
        for number in 1 2 3; do echo 192.0.2.\$number n\$number; done >>/etc/hosts
        useradd --create-home --shell /bin/bash --password '*' reader
        echo 'reader ALL=(ALL) NOPASSWD: ALL' >/etc/sudoers.d/reader
        mkdir -p /etc/dropbear
        systemd-run --quiet dropbear -F -R -s"
    as_user "$node" "mkdir -m 700 .ssh; echo '$(<"$HOSTS/key.pub")' >.ssh/authorized_keys"
done
home=$HOSTS/n1/root/home/reader
cp "$HOSTS/key" "$home/.ssh/id_ed25519"
echo 'StrictHostKeyChecking accept-new' >"$home/.ssh/config"
mkdir "$home/checkout"
cp -r Makefile README.md configs docs packaging scripts "$home/checkout"
cp "$binary" "$home/built"
as_root n1 'chown -R reader: /home/reader'

steps=0
while IFS= read -r -d '' block; do
    case $block in
    '# On n1'$'\n'*) as_user n1 "$block" ;;
    '# On each machine'$'\n'*) for node in "${NODES[@]}"; do as_user "$node" "$block"; done ;;
    *) fail "a step does not say where it runs:" "$block" ;;
    esac
    steps=$((steps + 1))
done < <(blocks)
echo "followed $steps steps"

# The first to boot has a node of its own, but no cluster until the next one does.
for node in "${NODES[@]}"; do scripts/host stop "$node"; done
for node in "${NODES[@]}"; do scripts/host start "$node"; done
for node in "${NODES[@]}"; do
    as_user "$node" 'until findmnt /mnt/rdfs; do sleep 0.2; done; grep -x hello /mnt/rdfs/shared/greeting'
done
echo "the mounts came back"

as_root n3 'echo "sleep = [\"systemctl\", \"poweroff\"]" >>/etc/rdfs/node.toml; systemctl restart rdfs-node'
as_root n1 'until rdfs wait --healthy && rdfs gear assign n3 2 --yes; do sleep 0.5; done; rdfs wait; rdfs gear set 1 --wait --yes'
scripts/host await-off n3
as_user n2 'grep -x hello /mnt/rdfs/shared/greeting'
echo "a node switched its machine off"
