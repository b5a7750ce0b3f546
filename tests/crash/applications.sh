# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
# Runs in the guest. Cuts the power while ext4 and SQLite commit, and looks for the commits after
# the next boot. Each acknowledgement goes straight to a file on the host.

disk=/dev/vde mount=/run/applications
# The power goes once both have made this many commits.
commits=40

mount_volume() {
	busybox mkdir -p $mount
	modprobe ext4
	busybox mount -t ext4 -o discard /dev/mapper/applications $mount
}

# Sets TEXT: blocks that many files share, and then one of the file's own.
file_text() {
	printf -v TEXT '%012288d%04096d' $(($1 % 3)) "$1"
}

write_files() {
	local n
	for ((n = 1; ; n++)); do
		file_text $n
		echo -n "$TEXT" >$mount/file$n
		# Frees blocks for later commits to use.
		echo -n "$TEXT$TEXT" >$mount/scratch
		sync $mount/file$n $mount/scratch $mount
		echo $n >>"$OUT/acknowledged-files"
	done
}

# Each transaction adds a row and counts it in another table.
print_transactions() {
	local n
	echo 'PRAGMA synchronous = EXTRA;'
	echo 'CREATE TABLE rows (n INTEGER PRIMARY KEY, body); CREATE TABLE total AS SELECT 0 AS n;'
	for ((n = 1; ; n++)); do
		echo "BEGIN; INSERT INTO rows VALUES ($n, printf('%012000d', $n % 5));" \
			"UPDATE total SET n = n + 1; COMMIT; SELECT $n;"
	done
}

# Sets ACKNOWLEDGED to the number of commits of 'files' or 'rows'.
count_acknowledged() {
	local lines
	mapfile -t lines <"$OUT/acknowledged-$1"
	ACKNOWLEDGED=${#lines[@]}
}

crash_applications() {
	local kind
	local -A writer
	dedupctl create applications $disk --size 256M --set lazy_delay_ms=300 >/dev/null
	mkfs.ext4 -q -b 4096 /dev/mapper/applications
	mount_volume
	: >"$OUT/acknowledged-files"
	: >"$OUT/acknowledged-rows"
	write_files &
	writer[files]=$!
	print_transactions | sqlite3 -bail $mount/database >>"$OUT/acknowledged-rows" &
	writer[rows]=$!
	for kind in files rows; do
		while count_acknowledged $kind && ((ACKNOWLEDGED < commits)) && kill -0 "${writer[$kind]}"; do
			busybox sleep 0.2
		done
	done
	exec power-cut
}

ext4_keeps_every_synced_file() {
	local n found
	count_acknowledged files
	((ACKNOWLEDGED >= commits)) || { echo "only $ACKNOWLEDGED commits were made" && return 1; }
	for ((n = 1; n <= ACKNOWLEDGED; n++)); do
		file_text $n
		found=''
		read -r found <$mount/file$n
		[[ $found == "$TEXT" ]] || { echo "file $n of $ACKNOWLEDGED differs" && return 1; }
	done
	echo "$ACKNOWLEDGED files"
}

sqlite_keeps_every_commit() {
	local found
	count_acknowledged rows
	((ACKNOWLEDGED >= commits)) || { echo "only $ACKNOWLEDGED commits were made" && return 1; }
	found=$(sqlite3 $mount/database "PRAGMA integrity_check;
		SELECT count(*) FROM rows WHERE n <= $ACKNOWLEDGED AND body = printf('%012000d', n % 5);
		SELECT count(*) - (SELECT n FROM total) FROM rows;")
	echo "$ACKNOWLEDGED commits; integrity, rows found, imbalance: ${found//$'\n'/, }"
	[[ $found == $'ok\n'$ACKNOWLEDGED$'\n0' ]]
}

filesystem_and_volume_are_sound() {
	busybox umount $mount && e2fsck -fn /dev/mapper/applications && dmsetup remove applications &&
		dedupctl check $disk && dedupctl verify $disk
} >"$OUT/applications-check" 2>&1

recover_applications() {
	local test text
	dedupctl start applications $disk >/dev/null
	mount_volume
	for test in ext4_keeps_every_synced_file sqlite_keeps_every_commit filesystem_and_volume_are_sound; do
		if text=$($test 2>&1); then
			echo "ok   ${test//_/-}${text:+: $text}"
		else
			echo "FAIL ${test//_/-}: ${text:-see $OUT/applications-check}"
		fi
	done
	remove_devices
}
