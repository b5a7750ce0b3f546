# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
# What a volume is known as: its name and paths in commands, rename, new-uuid and destroy.

# info_of FILTER ARGUMENT...
info_of() { dedupctl info --json "${@:2}" | jq -r "$1"; }

on_record() { dedupctl autostart --json | jq -r 'map(.name) | join(" ")'; }

# sample write|read NAME
sample() { dedup-workload "$1" "/dev/mapper/$2" --size 256K --flush >/dev/null; }

test_commands_take_a_name_a_path_or_a_device() {
	local word
	dedupctl create v "$DATA" --metadata "$META"
	ln -s /dev/dm-0 link
	for word in v /dev/mapper/v ./link "$META"; do
		assert_matches "$(dedupctl info "$word")" 'State +running as v'
		assert_contains "$(dedupctl get "$word" policy)" select
	done
	refused 1 "running, on $DATA and $META" check /dev/mapper/v
	refused 1 "running, on $DATA and $META" export v image
	refused 1 "running volume, on $DATA" format v --force
	dedupctl verify v

	# A volume is a device like any other for the one that it holds.
	dedupctl format /dev/mapper/v --name inner
	assert_eq "$(info_of .name /dev/mapper/v)" inner
	dedupctl check /dev/mapper/v
	refused 1 'give the name' destroy /dev/mapper/v --yes

	dedupctl stop "$DATA"
	dedupctl check v
	refused 1 'No such file' format v --force
	dedupctl start v
	refused 1 'no stopped volume of that name' start w
}

test_rename_keeps_all_names_in_step() {
	dedupctl create v "$DATA" --metadata "$META"
	dedupctl format "$SPARE" --name taken
	sample write v
	refused 1 'starts another volume under that name' rename v taken
	dedupctl rename v w 9</dev/mapper/v
	[[ ! -e /dev/mapper/v ]] || fail 'the old node is left'
	sample read w
	assert_eq "$(info_of .name "$META") $(on_record)" 'w taken w'
	dedupctl stop w

	dedupctl rename w x
	assert_eq "$(info_of .name "$DATA") $(info_of .name "$META") $(on_record)" 'x x taken x'
	dedupctl start x --read-only
	refused 1 'cannot be written' rename x y
	assert_eq "$(on_record)" 'taken x'
	sample read x
}

test_a_copy_is_written_beside_its_original_only_with_a_new_uuid() {
	dmsetup create small --table "0 65536 linear $DATA 0"
	dedupctl create v /dev/mapper/small
	sample write v
	dedupctl stop v
	dd if="$DATA" of="$SPARE" bs=1M count=32 iflag=direct oflag=direct conv=sparse status=none
	dedupctl start v /dev/mapper/small
	refused 1 'already running as v' start copy "$SPARE"
	assert_contains "$OUTPUT" new-uuid
	refused 1 'is running' new-uuid v

	dedupctl rename "$SPARE" copy
	assert_eq "$(on_record)" v
	dedupctl new-uuid "$SPARE"
	dedupctl start copy
	sample read copy
	assert_eq "$(on_record)" 'copy v'
	assert_ne "$(dmsetup message copy 0 secret)" "$(dmsetup message v 0 secret)" 'the secret'
}

test_destroy_asks_and_then_leaves_nothing() {
	dedupctl create v "$DATA" --metadata "$META"
	refused 1 'add --yes' destroy v
	refused 1 'in use' destroy v --yes 9</dev/mapper/v
	assert_eq "$(on_record)" v
	dedupctl destroy "$DATA" --yes
	assert_eq "$(on_record)$(dedupctl list)" ''

	# Neither device needs --force now. A stopped volume's other device is found.
	dedupctl format "$DATA" --metadata "$META" --name w
	dedupctl destroy "$META" --yes
	assert_eq "$(dedupctl scan)" 'No device holds a volume'
}
