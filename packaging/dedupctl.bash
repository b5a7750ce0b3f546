# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
# Completion for dedupctl, which works out the candidates itself.

_dedupctl() {
	# shellcheck disable=SC2034 # _init_completion sets them all
	local cur prev words cword word kept='' breaks=${COMP_WORDBREAKS//[^=:]/}
	_init_completion -n =: || return
	# The shell replaces only what follows the last = or :.
	[[ -z $breaks ]] || kept=${cur%"${cur##*["$breaks"]}"}
	COMPREPLY=()
	while IFS= read -r word; do
		printf -v word %q "${word#"$kept"}"
		COMPREPLY+=("$word")
	done < <(printf '%s\n' "${words[@]:1:cword-1}" "$cur" |
		PATH=$PATH:/usr/local/sbin:/usr/sbin "$1" complete 2>/dev/null)
	[[ ${COMPREPLY[0]:-} != *[=/] ]] || compopt -o nospace
}

complete -o default -F _dedupctl dedupctl
