# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
# procmail delivers 1200 made-up messages to the maildirs of 40 users, on XFS. After every 100, half
# of the users read their new mail and delete a fifth of it. In the end five search all of theirs.

ROUNDS=12 USERS=40

# Writes ROUND/NUMBER.USER for each copy. Half of the messages have one recipient, and the others 2 to
# 30. 65% have 2 to 16 KiB, 25% up to 256 KiB, and 10% up to 4 MiB. As with Postfix, a copy's headers
# name its recipient, so two copies line up only if the names, of 4 to 9 letters, are equally long.
prepare() {
	seq 1 $ROUNDS | xargs mkdir
	awk -v rounds=$ROUNDS -v users=$USERS '
		function draw() { return (state = state * 16807 % 2147483647) / 2147483647 }
		function between(least, most) { return int(least * (most / least) ^ draw()) }
		BEGIN {
			state = 20260101
			for (message = 0; message < 100 * rounds; message++) {
				kind = draw()
				kib = kind < 0.65 ? between(2, 16) : kind < 0.9 ? between(16, 256) : between(256, 4096)
				copies = draw() < 0.5 ? 1 : between(2, 31)
				body = sprintf("body%d", message)
				for (line = 0; line < kib * 1024 / 77; line++) printf "%038d%038d\n", message, line >body
				close(body)
				user = int(draw() * users)
				for (copy = 0; copy < copies; copy++) {
					user = (user + 7) % users
					name = sprintf("u%0" (3 + user % 6) "d", user)
					printf "%d/%04d.%d %s %s\n", message / 100 + 1, message, user, name, body
				}
			}
		}' >copies
	local file name body
	while read -r file name body; do
		printf '%s\n' 'Return-Path: <sender@example.org>' {X-Original,Delivered}"-To: $name@example.org" \
			"Message-ID: <$body@example.org>" "Subject: $body" '' >"$file"
		cat "$body" >>"$file"
	done <copies
	rm body* copies
	unpack_packages "$PWD/procmail" procmail
	chmod u-s,g-s procmail/usr/bin/procmail
}

format() { mkfs.xfs -q -K -s size=4096 "$1"; }

read_new_mail() {
	local new=("$1"/new/*) unwanted=() i
	[[ -e ${new[0]} ]] || return 0
	cat "${new[@]}" >/dev/null
	mv "${new[@]}" "$1/cur"
	for ((i = 4; i < ${#new[@]}; i += 5)); do unwanted+=("$1/cur/${new[i]##*/}"); done
	rm -f "${unwanted[@]}"
}

run() {
	local round file user
	mount -t xfs "$1" "$2"
	for ((round = 1; round <= ROUNDS; round++)); do
		for file in "$INPUT/$round"/*; do
			"$INPUT/procmail/usr/bin/procmail" -m "DEFAULT=$2/${file##*.}/" /dev/null <"$file"
		done
		# On a real server, other users' mail would have pushed this out of the page cache.
		umount "$2"
		mount -t xfs "$1" "$2"
		for ((user = round % 2; user < USERS; user += 2)); do read_new_mail "$2/$user"; done
		echo "Round $round is delivered after $SECONDS s"
	done
	grep -rcF 'no such words' "$2"/{0..4} >/dev/null || (($? == 1))
	umount "$2"
}
