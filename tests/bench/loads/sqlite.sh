# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
# Two SQLite databases on ext4, one with a rollback journal and one with a write-ahead log, and both
# with synchronous=FULL. Each is loaded with 80,000 rows of about 1 KiB. Then it twice takes 400 small
# transactions and is backed up. A transaction reads five rows, changes three and adds two.

prepare() {
	awk 'function row() { return 1 + (state = state * 16807 % 2147483647) % 80000 }
		BEGIN {
			state = 20260101
			add = "INSERT INTO item(owner, body) SELECT %s, randomblob(900) FROM generate_series(1, %d);\n"
			print "CREATE TABLE item(id INTEGER PRIMARY KEY, owner, version DEFAULT 0, body);" >"load.sql"
			print "CREATE INDEX by_owner ON item(owner);" >"load.sql"
			for (i = 0; i < 80; i++) printf add, i * 10 " + value / 100", 1000 >"load.sql"
			for (i = 0; i < 800; i++) {
				file = "day" int(1 + i / 400) ".sql"
				print "BEGIN;" >file
				for (j = 0; j < 5; j++) print "SELECT version FROM item WHERE id = " row() ";" >file
				for (j = 0; j < 3; j++)
					print "UPDATE item SET version = version + 1, body = randomblob(900) WHERE id = " row() ";" >file
				printf add "COMMIT;\n", row() % 800, 2 >file
			}
		}'
}

format() { make_ext4 "$1" 0 4; }

run() {
	local step mode
	for step in load day1 day2; do
		for mode in delete wal; do
			mount -t ext4 "$1" "$2"
			sqlite3 -bail "$2/$mode.db" "PRAGMA journal_mode = $mode" 'PRAGMA synchronous = FULL' \
				".read '$INPUT/$step.sql'" >/dev/null
			[[ $step == load ]] || sqlite3 -bail "$2/$mode.db" ".backup $2/$mode-$step.db"
			umount "$2"
			echo "The $mode database has finished $step after $SECONDS s"
		done
	done
}
