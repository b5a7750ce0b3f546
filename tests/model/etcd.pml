/* SPDX-License-Identifier: GPL-2.0-or-later */
/* etcd's side of a transaction. */

#define ON_GROUP(tx)	(tx.op == Grant || tx.op == Return || tx.op == Register)
#define ON_BLOCK(tx)	(tx.op != Grant && tx.op != Return)
#define SAME_BLOCK(tx)	(without == compare_values -> \
	REVISION(etcd.block) == REVISION(tx.block) && REVISION(tx.block) < 4 : etcd.block == tx.block)
#define SUCCEEDS(tx, m)	(etcd.era == tx.era && (tx.op == Begin || \
	(etcd.head[m] == tx.head || without == head_check) && \
	(!ON_GROUP(tx) || etcd.group == tx.group) && (!ON_BLOCK(tx) || SAME_BLOCK(tx))))
#define PUT_BLOCK(value) etcd.block = (value) + (without == compare_values -> 16 : 0)

inline register_ledger(tx, m) {
	if
	:: tx.owns ->
		NEVER(two_owners, tx.group != 0 && tx.group != ORPHAN && tx.group != OWNER(m));
		etcd.group = OWNER(m);
		PUT_BLOCK(tx.block | (tx.entry -> OFFERED : 0))
	:: !tx.owns && tx.entry && without != registered_holds ->
		etcd.group = (tx.group -> tx.group : ORPHAN);
		PUT_BLOCK(tx.block | HOLDER(m))
	:: else
	fi
}

inline apply(tx, m, stamp) {
	etcd.head[m] = stamp;
	if
	:: tx.op == Begin ->
		NEVER(false_alarm, !restored);
		clear_store(etcd);
		eras_begun++;
		etcd.era = tx.group << 4 | eras_begun
	:: tx.op == Register -> register_ledger(tx, m)
	:: tx.op == Grant -> etcd.group = OWNER(m)
	:: tx.op == Return -> etcd.group = (tx.entry && without != orphans -> ORPHAN : 0)
	:: tx.op == Offer -> PUT_BLOCK(tx.block | OFFERED)
	:: tx.op == Hold -> PUT_BLOCK(tx.block | (without == holder_entry -> 0 : HOLDER(m)))
	:: tx.op == Leave -> PUT_BLOCK(tx.block & ~HOLDER(m))
	:: tx.op == Withdraw -> PUT_BLOCK(tx.block & ~OFFERED)
	fi
}
