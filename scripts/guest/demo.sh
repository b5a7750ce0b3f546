# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
# The guest's half of the demo. $1 is the number of entries in the archive.
set -euo pipefail
shopt -s inherit_errexit
[[ -n ${DEDUP_GUEST:-} ]] || { echo "This formats a disk: start it with 'make demo'" >&2 && exit 2; }

entries=$1 disk=/dev/vda archive=/dev/vdb volume=/dev/mapper/demo mnt=/run/demo

show() {
	echo "+ $*"
	"$@"
}

counter() {
	dedupctl stats demo --json | jq -e ".$1"
}

# As the block layer counts them, in 4 KiB blocks.
blocks_written() {
	local stat
	read -ra stat <"/sys/dev/block/$(stat -Lc %Hr:%Lr "$1")/stat"
	echo $((stat[6] / 8))
}

copy() {
	mkdir "$mnt/$1"
	show tar -C "$mnt/$1" --numeric-owner --warning=no-timestamp -b 2048 -xf "$archive"
	sync -f "$mnt"
}

row() {
	awk -v label="$1" -v without="$2" -v with="$3" 'BEGIN {
		printf "%-24s %10.1f MiB %10.1f MiB %7.1f%%\n", label, without / 256, with / 256,
			without ? 100 * (without - with) / without : 0 }'
}

mkdir "$mnt"
show dedupctl create demo "$disk"
show dedupctl set demo policy=full
show mkfs.ext4 -q -b 4096 -N $((2 * entries + 1024)) "$volume"
# Background zeroing of inode tables would pass for writes saved.
show mount -o noinit_itable "$volume" "$mnt"
asked=$(blocks_written "$volume") written=$(blocks_written "$disk")
copy first
first_mapped=$(counter logical_blocks_mapped) first_used=$(counter data_blocks_used)
copy second
show umount "$mnt"
asked=$(($(blocks_written "$volume") - asked))
show dedupctl stop demo
written=$(($(blocks_written "$disk") - written))

show dedupctl check "$disk"
show dedupctl start demo "$disk"
show mount -o ro "$volume" "$mnt"
for name in first second; do
	show tar -C "$mnt/$name" --numeric-owner -b 2048 --compare -f "$archive"
done
mapped=$(counter logical_blocks_mapped) used=$(counter data_blocks_used)
metadata=$(counter metadata_blocks_used)
show umount "$mnt"
show dedupctl stop demo

printf '\nAfter a restart, all %d entries of both copies match the original.\n\n' "$entries"
printf '%-24s %14s %14s %8s\n' '' 'from ext4' 'on the device' saved
row 'Data, first copy' "$first_mapped" "$first_used"
row 'Data, second copy' $((mapped - first_mapped)) $((used - first_used))
row 'Space, with metadata' "$mapped" $((used + metadata))
row 'Writes, with metadata' "$asked" "$written"

printf '\nThe same device as a pool, with three disks from one template:\n\n'
show dedupctl create vms "$disk" --pool --force
show dedupctl disk create vms/template --size 256M
show mkfs.ext4 -q -b 4096 /dev/mapper/vms-template
mount /dev/mapper/vms-template "$mnt"
head -c 16M /dev/urandom >"$mnt/system"
show dedupctl snapshot vms/template@1
umount "$mnt"
for name in db mail web; do
	show dedupctl disk create vms/$name --from template@1
	mount /dev/mapper/vms-$name "$mnt"
	head -c 1M /dev/urandom >"$mnt/$name"
	umount "$mnt"
done
show dedupctl disk list vms
dedupctl stats vms | grep -E '^(Stored in|Duplicates save)'
show dedupctl stop vms
