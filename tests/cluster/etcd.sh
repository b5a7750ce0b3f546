# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2034
# A real etcd of one or three servers, numbered from 0, on this machine's loopback.

# Either program would take these for options.
unset "${!ETCD_@}" "${!ETCDCTL_@}"
ETCD=$("$REPO/scripts/fetch-tool.sh" etcd)/etcd
ETCDCTL=$("$REPO/scripts/fetch-tool.sh" etcdctl)/etcdctl
ETCD_SCHEME=http ETCD_FLAGS=() CLIENT_FLAGS=()

port_is_used() { grep -qE "^ *[0-9]+: [0-9A-F]+:$(printf %04X "$1") [0-9A-F:]+ 0A" /proc/net/tcp*; }

# Three for clients and three for peers, below those that the kernel hands out.
choose_ports() {
	local port=$((20000 + RANDOM % 10000))
	ETCD_PORTS=()
	while ((${#ETCD_PORTS[@]} < 6)); do
		port_is_used $((++port)) || ETCD_PORTS+=("$port")
	done
}

client_url() { echo "$ETCD_SCHEME://127.0.0.1:${ETCD_PORTS[$1]}"; }
peer_url() { echo "http://127.0.0.1:${ETCD_PORTS[$1 + 3]}"; }

# Sets IDENTITY to the options that make a server one of $ETCD_SERVERS.
identify_server() {
	local i peers=''
	for i in "${ETCD_SERVERS[@]}"; do peers+=,e$i=$(peer_url "$i"); done
	IDENTITY=(--name "e$1" --data-dir "$WORK/etcd/$1" --initial-cluster "${peers#,}"
		--initial-advertise-peer-urls "$(peer_url "$1")")
}

server_listens() {
	is_alive "$LOGS/etcd$1" || fail "etcd has ended: $(tail -n 5 "$LOGS/etcd$1.log")"
	port_is_used "${ETCD_PORTS[$1]}"
}

# start_servers [NUMBER]...: by default all, with the data that they have.
start_servers() {
	local i
	(($#)) || set -- "${ETCD_SERVERS[@]}"
	for i; do
		identify_server "$i"
		launch "$LOGS/etcd$i" "$ETCD" "${IDENTITY[@]}" --listen-peer-urls "$(peer_url "$i")" \
			--listen-client-urls "$(client_url "$i")" --advertise-client-urls "$(client_url "$i")" \
			--logger zap --log-level warn --enable-grpc-gateway "${ETCD_FLAGS[@]}"
	done
	for i; do wait_until 60 server_listens "$i"; done
	wait_until 60 etcd_is_healthy
}

# shellcheck disable=SC2120 # the numbers are optional
kill_servers() {
	local i
	(($#)) || set -- 0 1 2
	for i; do end_process "$LOGS/etcd$i"; done
}

# new_etcd 1|3: an empty one. Sets CONTACT to the options by which a guest reaches it.
new_etcd() {
	local i urls=''
	kill_servers
	rm -rf "$WORK/etcd"
	mapfile -t ETCD_SERVERS < <(seq 0 $(($1 - 1)))
	for i in "${ETCD_SERVERS[@]}"; do urls+=,$ETCD_SCHEME://127.0.0.1:$((2379 + i)); done
	CONTACT=(--etcd "${urls#,}" "${CLIENT_FLAGS[@]}")
	start_servers "${ETCD_SERVERS[@]}"
}

# Through the servers that are running.
etcdctl() {
	local i urls=''
	for i in "${ETCD_SERVERS[@]}"; do is_gone "$LOGS/etcd$i" || urls+=,$(client_url "$i"); done
	[[ -n $urls ]] || fail "no etcd is running"
	"$ETCDCTL" --endpoints "${urls#,}" "${CLIENT_FLAGS[@]}" "$@"
}

etcd_is_healthy() { etcdctl endpoint health &>/dev/null; }

# Sets LEADER to its number.
find_leader() {
	local url
	url=$(etcdctl endpoint status | awk -F ', ' '$5 == "true" { print $1 }')
	for LEADER in "${ETCD_SERVERS[@]}"; do
		[[ $url != "$(client_url "$LEADER")" ]] || return 0
	done
	return 1
}

save_snapshot() {
	"$ETCDCTL" --endpoints "$(client_url 0)" snapshot save "$WORK/snapshot" &>>"$LOGS/etcd0.log"
}

restore_snapshot() {
	local i
	kill_servers
	rm -rf "$WORK/etcd"
	for i in "${ETCD_SERVERS[@]}"; do
		identify_server "$i"
		"$ETCDCTL" snapshot restore "$WORK/snapshot" "${IDENTITY[@]}" &>>"$LOGS/etcd$i.log"
	done
	start_servers "${ETCD_SERVERS[@]}"
}

# make_certificate FILE [OPTION OF openssl req]...
make_certificate() {
	openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj "/O=${1##*/}" \
		-keyout "$1.key" -out "$1.pem" "${@:2}" 2>/dev/null
}

# The next new_etcd speaks TLS and wants client certificates. Sets TLS to their folder, in which
# "stranger" is one that another authority has signed.
use_tls() {
	local name
	TLS=$(mktemp -d "$WORK/tls.XXX")
	make_certificate "$TLS/ca"
	make_certificate "$TLS/stranger"
	for name in server client; do
		make_certificate "$TLS/$name" -CA "$TLS/ca.pem" -CAkey "$TLS/ca.key" \
			-addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1 \
			-addext extendedKeyUsage=serverAuth,clientAuth
	done
	ETCD_SCHEME=https
	ETCD_FLAGS=(--cert-file "$TLS/server.pem" --key-file "$TLS/server.key" --client-cert-auth
		--trusted-ca-file "$TLS/ca.pem")
	CLIENT_FLAGS=(--cacert "$TLS/ca.pem" --cert "$TLS/client.pem" --key "$TLS/client.key")
}

has_reached() { (($(on "$1" date +%s) >= $2)); }

# await_certificates HOST...: a guest's clock lags, so new ones are not yet valid there.
await_certificates() {
	local host
	for host; do wait_until 120 has_reached "$host" "$(stat -c %Y "$TLS/client.pem")"; done
}
