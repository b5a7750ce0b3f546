#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
# Usage: fill.sh TEMPLATE PROGRAM OUTPUT
# Makes a manual page, asking the program for the lines that the template marks.
set -euo pipefail

# print_help COMMAND...
print_help() {
	echo .nf
	"$@" --help | sed -e '1,/^Usage:/d' -e 's/\\/\\e/g; s/-/\\-/g; s/^/\\\&/'
	echo .fi
}

while IFS= read -r line; do
	case $line in
	@COMMANDS@) "$2" manual commands ;;
	@TABLES@) "$2" manual tables ;;
	@HELP@)
		print_help "$2"
		"$2" --help | sed -n '/^Subcommands:/,/^$/s/^  \([a-z]\+\) .*/\1/p' | while read -r command; do
			echo ".SS $command"
			print_help "$2" "$command"
		done
		;;
	*) printf '%s\n' "$line" ;;
	esac
done <"$1" >"$3.new"
mv "$3.new" "$3"
