#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
# Usage: layers.sh FOLDER...
# Checks the sources under each FOLDER against its file 'layers', which has a line for each level
# from the bottom up, with that level's folders. A folder includes only from lower levels, and has
# at most 32 files. No more than six units (a source with its header) include each other in a knot.
set -euo pipefail
# shellcheck source=scripts/common.sh
. "${BASH_SOURCE[0]%/*}/common.sh"

MOST_FILES=32
LARGEST_KNOT=6

complain() {
	echo "$root/$*" >&2
	failed=1
}

read_levels() {
	local number=0 folders folder
	while read -ra folders; do
		for folder in "${folders[@]}"; do level[$folder]=$number; done
		number=$((number + 1))
	done < <(sed 's/#.*//' layers)
}

# Sets FOLDER to that of a path.
folder_of() { if [[ $1 == */* ]]; then FOLDER=${1%/*}; else FOLDER=.; fi; }

check_folders() {
	local file folder
	local -A count
	for file in "${files[@]}"; do
		folder_of "$file"
		count[$FOLDER]=$((${count[$FOLDER]:-0} + 1))
	done
	for folder in "${!count[@]}"; do
		[[ -v level[$folder] ]] || complain "$folder: 'layers' does not name this folder"
		((count[$folder] <= MOST_FILES)) || complain "$folder: ${count[$folder]} files, of $MOST_FILES at most"
	done
}

# Also fills edges, with a line for each unit that includes another.
check_includes() {
	local file name from found
	while IFS=: read -r file name; do
		folder_of "$file"
		from=$FOLDER name=${name#*\"} name=${name%%\"*}
		for found in "$from/$name" "lib/$name" "$name" ''; do [[ ! -f $found ]] || break; done
		[[ -n $found ]] || continue
		[[ $found != *..* ]] || found=$(realpath --relative-to=. "$found")
		found=${found#./}
		folder_of "$found"
		[[ $from == "$FOLDER" ]] || ((${level[$FOLDER]:-0} < ${level[$from]:-0})) ||
			complain "$file: it includes $found, which is not below it"
		edges+="${file%.*} ${found%.*}"$'\n'
	done < <(grep -H '^ *# *include *"' "${files[@]}")
}

# Prints the units of each knot on a line.
find_knots() {
	awk 'NF { reach[$1, $2]; unit[$1] }
	END {
		for (via in unit) for (from in unit) if ((from, via) in reach)
			for (to in unit) if ((via, to) in reach) reach[from, to]
		for (from in unit) {
			knot = ""
			for (to in unit) if (!(to in seen) && (from, to) in reach && (to, from) in reach) {
				seen[to]
				knot = knot " " to
			}
			if (knot) print knot
		}
	}' <<<"$edges"
}

check() (
	local root=$1 edges='' failed=0 files units
	local -A level
	cd "$root"
	read_levels
	mapfile -t files < <(find . -type f -regex '.*\.[ch]\(pp\)?' -printf '%P\n' | sort)
	check_folders
	check_includes
	while read -ra units; do
		((${#units[@]} <= LARGEST_KNOT)) || complain "${units[0]}: a knot of ${#units[@]} units: ${units[*]}"
	done < <(find_knots)
	((!failed))
)

(($#)) || usage
status=0
for folder; do
	[[ -f $folder/layers ]] || die "$folder has no file 'layers'"
	check "$folder" || status=1
done
exit $status
