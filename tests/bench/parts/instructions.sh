# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2153
# Instructions for each request, fio's own included. The guest's clock advances 1 ns for each
# instruction, and its one CPU never waits for a RAM disk, so a time is a count.

declare -A instruction_title=(
	[sequential-write]='Sequential write, 1 MiB'
	[random-overwrite]='Random overwrite, 4 KiB'
	[random-read]='Random read, 4 KiB'
	[first-write]='Random first write, 4 KiB, half duplicates'
)
# For Linux 6.12: on flash, 0.6 of dm-linear's speed for writes and 0.85 for reads, and on hdd what
# dm-vdo takes. Another kernel or fio has other counts.
declare -A instruction_bound=(
	['flash sequential-write']=3300000 ['hdd sequential-write']=7281250
	['flash random-overwrite']=24000 ['hdd random-overwrite']=41077
	['flash random-read']=11600 ['hdd random-read']=17761
	['flash first-write']=30000 ['hdd first-write']=42419
)

# start_on_ram_disk linear|vdo|sha256|packs|checked|unchecked|PROFILE
start_on_ram_disk() {
	local disk=/dev/ram0 sectors=$((2 << 21))
	case $1 in
	linear) dmsetup create v --table "0 $sectors linear $disk 0" ;;
	vdo)
		modprobe dm-vdo
		"$VDOFORMAT" --force --logical-size=2G --slab-bits=15 $disk >/dev/null
		dmsetup create v --table "0 $sectors vdo V4 $disk $((4 << 18)) 4096 32768 16380 maxDiscard 1024"
		;;
	sha256)
		format_volume $disk - 2G --hash sha256
		start_volume profile flash
		;;
	packs)
		format_volume $disk - 2G
		start_volume profile flash compression on
		io write --offset 2032M --size 16M --text
		pack_regions 1016 8
		;;
	checked)
		format_volume $disk - 2G
		start_volume profile flash check_reads on
		;;
	unchecked)
		format_volume $disk - 2G
		start_volume profile hdd check_reads off
		;;
	*)
		format_volume $disk - 2G
		start_volume profile "$1"
		;;
	esac
}

count_instructions() {
	local output field job bound
	output=$(DEVICE=$VOLUME fio --output-format=terse --terse-version=3 "$REPO/tests/bench/jobs/instructions.fio")
	while IFS=';' read -ra field; do
		[[ ${field[0]} == 3 ]] || continue
		job=${field[2]}
		bound=${instruction_bound[$1 $job]:-}
		[[ $KERNEL == 6.12 ]] || bound=''
		# fio rounds its requests a second, but gives the milliseconds for reads and for writes.
		figure "$1: ${instruction_title[$job]}" "1e6 * (${field[8]} + ${field[49]})" \
			"$([[ $job == sequential-write ]] && echo 64 || echo 16384)" 0 ${bound:+'<=' "$bound"}
	done <<<"$output"
}

bench_instructions() {
	local target
	# dm-linear goes first, so that no other target waits for the host to supply fio's code.
	for target in linear ${TARGETS:-flash hdd}; do
		# A new disk each time, since the first write to a page of it allocates that page.
		modprobe brd rd_nr=1 rd_size=$((4 << 20))
		start_on_ram_disk "$target"
		count_instructions "$target"
		stop_volume
		busybox rmmod brd
	done
}
