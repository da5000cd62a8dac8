#!/usr/bin/env bash
# Usage: package.sh PACKAGE
# The life of the package, from install to purge. It runs as root on a fresh host of scripts/host.
set -euxo pipefail
package=$1

refused() {
    if "$@"; then exit 1; fi
}

node_pid() {
    systemctl show --value --property MainPID rdfs-node
}

cd /root
dpkg --install "$package"
test -z "$(dpkg --verify rdfs)"
refused systemctl is-active rdfs-node
test -z "$(systemd-analyze verify rdfs-node.service 2>&1 || echo failed)"
systemd-analyze security --offline=true --threshold=20 /usr/lib/systemd/system/rdfs-node.service >/dev/null
test -z "$(systemd-analyze verify rdfs-sync.service 2>&1 || echo failed)"
test "$(readlink /sbin/umount.fuse.rdfs)" = /usr/bin/rdfs
test "$(systemd-analyze cat-config sysctl.d | grep -cE '^net.core.[rw]mem_max = 8388608$')" = 2
for linked in RocksDB 'The LevelDB Authors' 'Yann Collet' mimalloc ring rustls quinn openraft fuser; do
    grep -qwF "$linked" /usr/share/doc/rdfs/copyright
done

for page in rdfs rdfs-node-run rdfs-gear-set rdfs-mount mount.rdfs; do
    man --warnings "$page" >"$page.txt" 2>warnings
    refused grep . warnings
done
grep -E '^ +rdfs gear set 1$' rdfs-gear-set.txt
grep 'timeout=SECONDS' mount.rdfs.txt rdfs-mount.txt --count | refused grep :0
bash -c '. /usr/share/bash-completion/completions/rdfs
    COMP_WORDS=(rdfs stat) COMP_CWORD=1; _rdfs rdfs stat rdfs; test "${COMPREPLY[*]}" = status'
grep -q fsck /usr/share/zsh/vendor-completions/_rdfs
grep -q fsck /usr/share/fish/vendor_completions.d/rdfs.fish

printf '[[node]]\nname = "only"\naddress = "127.0.0.1"\n' >cluster.toml
rdfs init cluster.toml bundles
for bundle in nodes/only client admin; do cp bundles/$bundle/* /etc/rdfs; done
mkdir '/mnt/my files'
printf '%s\n' '/etc/rdfs/client.toml /mnt/my\040files rdfs _netdev,nofail 0 0' >>/etc/fstab
systemctl daemon-reload

# By hand a mount gives up, and under systemd it waits for the node.
refused mount -t rdfs /etc/rdfs/client.toml '/mnt/my files'
systemctl start --no-block '/mnt/my files'
until [[ $(journalctl --identifier mount) == *'waiting for the cluster'* ]]; do sleep 0.2; done
systemctl enable --now rdfs-node
until findmnt '/mnt/my files'; do sleep 0.2; done
head -c 1M /dev/urandom | tee kept >'/mnt/my files/kept'
systemctl stop '/mnt/my files'
mount --all
cmp kept '/mnt/my files/kept'
umount '/mnt/my files'

# A shutdown syncs a user's own mount too, which root may not enter.
powers=+sys_admin,+dac_override
setpriv --reuid nobody --regid nogroup --clear-groups --inh-caps $powers --ambient-caps $powers \
    mount.rdfs /etc/rdfs/client.toml '/mnt/my files'
refused ls '/mnt/my files'
/usr/lib/rdfs/sync-mounts
umount '/mnt/my files'

test "$(ps -o user= -p "$(node_pid)")" = rdfs
refused setpriv --reuid rdfs --regid rdfs --clear-groups cat /etc/rdfs/admin.key
refused setpriv --reuid nobody --regid nogroup --clear-groups cat /etc/rdfs/node.key

# The sandbox lets openat2 through: it refuses these arguments as invalid, and not as unknown.
mkdir /run/systemd/system/rdfs-node.service.d
cat >/run/systemd/system/rdfs-node.service.d/probe.conf <<'UNIT'
[Service]
ExecStartPre=/usr/bin/perl -e 'syscall(437, -100, 0, 0, 0); exit($$! != 22)'
UNIT
systemctl daemon-reload
systemctl restart rdfs-node
rm -r /run/systemd/system/rdfs-node.service.d

# A line without _netdev is a network mount all the same, and makes no cycle of the boot.
cp /etc/fstab fstab
printf '%s\n' '/etc/rdfs/client.toml /mnt/plain\040é rdfs defaults 0 0' \
    '/etc/rdfs/client.toml /mnt/auto rdfs x-systemd.automount 0 0' >>/etc/fstab
systemctl daemon-reload
systemd-analyze verify multi-user.target >verdict 2>&1 || true
refused grep -i cycle verdict
systemctl show --property Requires --property Wants --property After local-fs.target >local-units
refused grep -E 'mnt-(plain|auto.mount)' local-units
systemctl restart remote-fs.target
cmp kept '/mnt/plain é/kept'
# A container has no automounts to start.
[[ $(systemctl show --property Requires remote-fs.target) == *mnt-auto.automount* ]]
systemctl stop '/mnt/plain é' '/mnt/my files'
cp fstab /etc/fstab
systemctl daemon-reload

# Waiting would not mend a credential of another cluster.
rdfs init cluster.toml strangers
refused env RDFS_MOUNT_WAIT=1 mount -t rdfs strangers/client/client.toml /mnt 2>refusal
grep 'another cluster' refusal

before=$(node_pid)
dpkg --install "$package"
systemctl is-active rdfs-node
test "$(node_pid)" != "$before"

dpkg --purge rdfs
test ! -e /usr/bin/rdfs
test -d /var/lib/rdfs-node
refused pgrep --uid rdfs
dpkg --install "$package"
systemctl enable --now rdfs-node
RDFS_MOUNT_WAIT=1 mount -t rdfs 127.0.0.1:/ /mnt
cmp kept /mnt/kept
umount /mnt
echo "the data outlived a purge"

# An upgrade does not wait for a node that waits for space.
systemctl stop rdfs-node
cp -a /var/lib/rdfs data
mount -t tmpfs -o size=200m,mode=700,uid=rdfs,gid=rdfs small /var/lib/rdfs
cp -aT data /var/lib/rdfs
refused cp /dev/zero /var/lib/rdfs/hog
timeout 60 dpkg --install "$package"
[[ $(systemctl show --value --property StatusText rdfs-node) == *'not serving yet'* ]]
rm /var/lib/rdfs/hog
rdfs wait --healthy --timeout 100
echo "an upgrade ended on a full disk"
