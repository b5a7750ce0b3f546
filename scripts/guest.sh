#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
# Usage: guest.sh [OPTION]... COMMAND [ARGUMENT]...
# Runs a command as root in a throwaway emulated guest with dm-dedup loaded.
#   --kernel NAME            one of fetch-kernel.sh; default $DEDUP_KERNEL, else 6.12
#   --disk SIZE|FILE         adds /dev/vda, vdb, ...; a SIZE such as 2G is a new
#                            sparse disk, a FILE is written in place, and a Unix
#                            socket is taken for an NBD server
#   --disk-options TEXT      QEMU virtio-blk properties for the disks after it
#   --pass-flushes           the guest's flushes reach the files and servers of its disks
#   --port PATH              adds a serial port, named as PATH's last part, that
#                            reads the FIFO PATH.in and writes the FIFO PATH.out
#   --memory SIZE            default 1G (2G with the debug kernel)
#   --cpus N                 default 2
#   --count-instructions     one CPU, whose clock advances 1 ns for each instruction
#   --timeout SECONDS        default 600
#   --out DIR                the one host folder that the guest can write: $OUT
#   --module FILE|none       default $BUILD/module/<kernel release>/dm-dedup.ko
#   --env NAME=VALUE         sets a variable in the guest
#   --expect-power-cut       succeed only if the guest runs 'power-cut'
# The host's files are visible read-only; $TMPDIR is the guest's scratch space.
# An arm64 guest has the /usr of arm64-root.sh, and $BUILD/arm64 as its $BUILD.
# If the emulator fails during the boot, it says so on standard error, keeps that
# console as $OUT/console-first.log, and boots once more.
# Exit status: the command's; 124 after a timeout; 125 if the kernel complained,
# crashed, or could not load or unload the module.
set -euo pipefail
# shellcheck source=scripts/common.sh
. "${BASH_SOURCE[0]%/*}/common.sh"
# shellcheck source=scripts/guest/shared.sh
. "$REPO/scripts/guest/shared.sh"

kernel=${DEDUP_KERNEL:-6.12} memory='' cpus=2 timeout=600 out='' module='' expect_cut='' cache=unsafe
accel=(-accel 'tcg,thread=multi') disks=() disk_options=() ports=() environment=() qemu=() qemu_pid=''

parse_options() {
	local properties=''
	while [[ ${1:-} == -* ]]; do
		if [[ $1 == --expect-power-cut ]]; then
			expect_cut=1
			shift
			continue
		elif [[ $1 == --pass-flushes ]]; then
			cache=writeback
			shift
			continue
		elif [[ $1 == --count-instructions ]]; then
			accel=(-accel tcg -icount shift=0) cpus=1
			shift
			continue
		fi
		(($# >= 2)) || usage
		case $1 in
		--kernel) kernel=$2 ;;
		--disk) disks+=("$2") disk_options+=("$properties") ;;
		--disk-options) properties=${2:+,$2} ;;
		--port) ports+=("$2") ;;
		--memory) memory=$2 ;;
		--cpus) cpus=$2 ;;
		--timeout) timeout=$2 ;;
		--out) out=$2 ;;
		--module) module=$2 ;;
		--env) environment+=("$2") ;;
		*) usage ;;
		esac
		shift 2
	done
	(($#)) || usage
	[[ $timeout =~ ^[1-9][0-9]*$ ]] || die "--timeout takes whole seconds, not '$timeout'"
	command=("$@")
	if [[ -f $1 && ($1 == *.sh || -x $1) ]]; then
		command[0]=$(realpath -s "$1")
		[[ -x $1 ]] || command=(bash "${command[@]}")
	fi
}

# Sets the emulator, its options, and where the guest's programs come from.
choose_machine() {
	if [[ $kernel == arm64* ]]; then
		[[ $REPO/ != /usr/* && $BUILD/ != /usr/* && $CACHE/ != /usr/* ]] ||
			die "an arm64 guest has its own /usr; move the sources, BUILD and DEDUP_CACHE out of it"
		emulator=qemu-system-aarch64 machine=(-machine virt -cpu neoverse-n1) serial=ttyAMA0
		foreign_root=$("$REPO/scripts/arm64-root.sh") guest_build=$BUILD/arm64
	else
		emulator=qemu-system-x86_64 machine=(-machine 'pc,i8042=off' -cpu 'qemu64,+rdrand') serial=ttyS0
		foreign_root='' guest_build=$BUILD
	fi
	command -v $emulator >/dev/null || die "$emulator is missing; run 'make deps', and for arm64 'make arm64'"
}

find_module() {
	needs=''
	if [[ $module == none ]]; then
		module=''
		return
	fi
	module=$(realpath -m "${module:-$BUILD/module/$release/dm-dedup.ko}")
	[[ -f $module ]] || die "$module does not exist; run 'make module KERNEL=$kernel'"
	# A private copy, so that a rebuild cannot change it under the guest.
	cp "$module" "$work/initramfs/guest/dm-dedup.ko"
	needs=$(modinfo -F depends "$module")
	module=/run/guest/dm-dedup.ko
}

write_settings() {
	local root=$work/initramfs
	printf 'TIMEOUT=%s\nOUT=%s\nFOREIGN_ROOT=%s\n' "$timeout" "'${out//\'/\'\\\'\'}'" \
		"'${foreign_root//\'/\'\\\'\'}'" >"$root/settings"
	{
		printf 'export %q\n' "REPO=$REPO" "BUILD=$guest_build" "OUT=$out" "KERNEL=$kernel" \
			"MODULE=$module" "${environment[@]}"
		printf 'MODULE_NEEDS=%q\nWORKDIR=%q\n' "${needs//,/ }" "$PWD"
		echo "COMMAND=(${command[*]@Q})"
	} >"$root/guest/settings"
	printf '#!/run/guest/busybox sh\nexec /sbin/modprobe -C /dev/null -d %s "$@"\n' \
		"${kernel_dir@Q}" >"$root/guest/bin/modprobe"
	# The kernel asks the initramfs, not the root that the command sees, for modules.
	printf '#!/bin/busybox sh\nexec /bin/chroot /host /run/guest/bin/modprobe "$@"\n' \
		>"$root/sbin/modprobe"
	chmod +x "$root/guest/bin/modprobe" "$root/sbin/modprobe"
}

make_initramfs() {
	local root=$work/initramfs file count=10
	mkdir -p "$root"/{bin,sbin,modules,guest/bin}
	find_module
	write_settings
	cp "$foreign_root/bin/busybox" "$root/bin/"
	cp "$REPO/scripts/guest/init" "$root/"
	cp "$REPO"/scripts/guest/{main,shared}.sh "$root/guest/"
	cp "$REPO/scripts/guest/power-cut" "$root/guest/bin/"
	modprobe -C /dev/null -d "$kernel_dir" -S "$release" --show-depends \
		-a virtio_pci virtio_blk 9pnet_virtio 9p |
		sed -n 's/^insmod \(.*\.ko\) *$/\1/p' | awk '!seen[$0]++' | while read -r file; do
		cp "$file" "$root/modules/$((count++)).ko"
	done
	(cd "$root" && find . | cpio --quiet -o -H newc -R 0:0) >"$work/initramfs.cpio"
}

add_disks() {
	local i file source
	for i in "${!disks[@]}"; do
		file=${disks[i]}
		if [[ $file =~ ^[0-9]+[KMGT]?$ ]]; then
			file=$work/disk$i
			truncate -s "${disks[i]}" "$file"
		fi
		[[ -f $file || -S $file ]] || die "--disk $file is not a size, a regular file or a socket"
		file=$(realpath "$file")
		source=file=
		[[ -f $file ]] || source=file.driver=nbd,file.server.type=unix,file.server.path=
		# The guest still sees a write cache and sends flushes; by default the host skips them.
		qemu+=(-drive "if=none,id=d$i,format=raw,cache=$cache,discard=unmap,werror=report,$source${file//,/,,}"
			-device "virtio-blk-pci,drive=d$i${disk_options[i]}")
	done
}

add_ports() {
	local i path
	((${#ports[@]} == 0)) || qemu+=(-device virtio-serial-pci)
	for i in "${!ports[@]}"; do
		path=${ports[i]//,/,,}
		[[ -p ${ports[i]}.in && -p ${ports[i]}.out ]] || die "--port ${ports[i]} lacks its two FIFOs"
		qemu+=(-chardev "pipe,id=p$i,path=$path" -device "virtserialport,chardev=p$i,name=${path##*/}")
	done
}

share() {
	qemu+=(-virtfs "local,mount_tag=$1,path=${2//,/,,},security_model=none,multidevs=remap${3:-}")
}

boot() {
	local append="console=$serial loglevel=3 panic=-1 oops=panic sysrq_always_enabled"
	append+=' printk.devkmsg=on log_buf_len=2M mitigations=off cryptomgr.notests init_on_alloc=0'
	append+=' acpi=noirq no_timer_check tsc=reliable audit=0 apparmor=0 lsm=capability'
	# At fixed addresses, a program that runs again is not translated again.
	append+=' norandmaps'
	# Else any tracing patches the scheduler while it runs; see ran_stale_code.
	append+=' trace_options=norecord-cmd'
	# QEMU 7 drops the memory barriers of a machine that can have only one CPU. A virtio disk's
	# interrupt is then lost now and then, and its requests never end.
	local smp=$cpus
	[[ $cpus != 1 || ${accel[*]} == *icount* ]] || smp=1,maxcpus=2 append+=' nr_cpus=1'
	[[ $kernel == debug ]] && : "${memory:=2G}"
	: >"$work/share/output"
	# The guest times itself out; this limit is for a kernel too stuck to do so.
	timeout --foreground -s KILL $((timeout + 120)) $emulator \
		-nodefaults -no-user-config -nic none -display none -no-reboot \
		"${machine[@]}" "${accel[@]}" \
		-smp "$smp" -m "${memory:-1G}" -serial "file:$console" -pidfile "$out/qemu.pid" \
		-kernel "$kernel_dir/vmlinuz" -initrd "$work/initramfs.cpio" \
		-append "$append ${GUEST_APPEND:-}" "${qemu[@]}" </dev/null &
	qemu_pid=$!
	tail -s 0.1 -c +1 -f --pid="$qemu_pid" "$work/share/output" &
	wait "$qemu_pid" || qemu_status=$?
	qemu_pid=''
	wait
}

# Shows the console log from its first sign of trouble, or else its end.
give_up() {
	local log=''
	[[ ! -f $console ]] || log=$(grep -aE -m1 -B10 -A150 "$KERNEL_TROUBLE|sysrq: Show" "$console" ||
		tail -n 30 "$console")
	printf '%s\n' "--- console of Linux $release" "${log//$'\r'/}" "guest.sh: $2" >&2
	exit "$1"
}

judge() {
	local verdict=''
	[[ ! -f $work/share/verdict ]] || verdict=$(<"$work/share/verdict")
	if [[ $verdict == timeout || $qemu_status == 137 ]]; then
		give_up 124 "no result after $timeout s"
	elif grep -saqE "$KERNEL_TROUBLE" "$console"; then
		give_up 125 "the kernel reported a problem"
	fi
	case $expect_cut:$verdict in
	1:power-cut) ;;
	'1:exit 0') give_up 125 "the guest ended without a power cut" ;;
	*:exit\ *) exit "${verdict#exit }" ;;
	*) give_up 125 "${verdict:-the guest stopped without a result}" ;;
	esac
}

clean_up() {
	[[ -z $qemu_pid ]] || { kill "$qemu_pid" && wait; } 2>/dev/null || true
	rm -rf "$work"
}

parse_options "$@"
choose_machine
kernel_dir=$("$REPO/scripts/fetch-kernel.sh" "$kernel")
release=$(<"$kernel_dir/release")
work=$(mktemp -d --tmpdir dm-dedup-guest.XXXXXX)
trap clean_up EXIT
trap 'exit 130' INT TERM HUP
out=$(realpath -m "${out:-$work/out}")
console=$out/console.log qemu_status=0
mkdir -p "$out" "$work/share"
rm -f "$console" "$out/console-first.log"
make_initramfs
add_disks
add_ports
share root / ,readonly=on
share share "$work/share"
share out "$out"
boot
if [[ ! -e $work/share/booted ]] && ran_stale_code "$console"; then
	cp "$console" "$out/console-first.log"
	echo "guest.sh: $SECOND_BOOT" >&2
	qemu_status=0
	boot
fi
judge
